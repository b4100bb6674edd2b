// The folder of a cluster on one host: cluster.toml, the daemons' data, logs/ and run/.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "client/cli/daemon.h"
#include "client/cli/host.h"
#include "common/settings.h"

namespace tactus::cli {

// A local cluster's ports are its coordinator's and the next 49: two for it, and three a node.
inline constexpr unsigned kLocalPorts = 50;
inline constexpr unsigned kMaxLocalNodes = (kLocalPorts - 2) / 3;

// Holds the folder's lock, so that no other `tactus` command starts, stops or resizes the cluster
// while this object lives.
class ClusterFolder {
 public:
  // Waits for the folder's lock. Without `create`, fails unless a cluster has been started there.
  static Result<ClusterFolder> open(const std::string& dir, bool create);

  const std::string& dir() const { return dir_; }  // Absolute.
  std::string config_path() const { return dir_ + "/cluster.toml"; }
  bool has_config() const;

  Result<Settings> load() const;

  // write() and change() check the new settings, and only then replace cluster.toml. change() keeps
  // the user's comments.
  Result<void> write(const std::string& text) const;
  Result<void> change(const Settings& before, const Settings& after) const;

  // Coordinators first.
  std::vector<Daemon> daemons(const Settings& settings) const;

 private:
  ClusterFolder(std::string dir, FileDescriptor turn)
      : dir_(std::move(dir)), turn_(std::move(turn)) {}

  std::string dir_;
  FileDescriptor turn_;
};

// As ClusterFolder::daemons(), for a caller that changes nothing and so needs no lock.
std::vector<Daemon> daemons_in(const std::string& dir, const Settings& settings);

// A node on loopback, with the lowest of the cluster's ports that nothing in `settings` has.
Result<NodeSettings> plan_local_node(const Settings& settings, unsigned id);

// The value for --cluster.
std::string cluster_address(const Settings& settings);

// For a --dir that has no cluster.toml.
Error no_cluster_in(const std::string& dir);

}  // namespace tactus::cli
