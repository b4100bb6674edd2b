// The processes of a cluster that lives in one folder of this host.
#pragma once

#include <sys/types.h>

#include <optional>
#include <set>
#include <span>
#include <string>
#include <vector>

#include "common/settings.h"
#include "tactus/result.h"

namespace tactus::cli {

// One coordinator or node, running or not.
//
// No pid is ever stored. A daemon holds a lock on DIR/run/NAME.lock for as long as it lives, and
// the kernel says who holds it.
class Daemon {
 public:
  // `dir` is absolute and holds cluster.toml. Coordinators are numbered from 1.
  static Daemon coordinator(const std::string& dir, const CoordinatorSettings& settings,
                            size_t number, size_t coordinators);
  static Daemon node(const std::string& dir, const NodeSettings& settings, FabricKind fabric);

  // Every daemon that was ever started in the folder, whatever cluster.toml now says. The objects
  // returned can find and stop their daemons, but not start them.
  static std::vector<Daemon> ever_started(const std::string& dir);

  const std::string& name() const { return name_; }  // "coordinator-1" or "node-3".
  bool is_coordinator() const { return name_.starts_with("coordinator"); }
  const std::vector<std::string>& addresses() const { return addresses_; }
  std::string log_path() const { return dir_ + "/logs/" + name_ + ".log"; }

  // The daemon's process id, or nothing if it is not running.
  std::optional<pid_t> pid() const;

  // The files of the daemon's program and plugins that were replaced or removed after it loaded
  // them.
  std::set<std::string> outdated_code() const;

  // Starts it in a session of its own, so that it outlives this process and its terminal.
  Result<void> start();

  bool started_here() const { return child_ != 0; }

  // Fails, quoting the end of the daemon's log, if the process that start() made has ended.
  Result<void> check_alive() const;

 private:
  Daemon(std::string dir, std::string name) : dir_(std::move(dir)), name_(std::move(name)) {}

  std::string lock_path() const { return dir_ + "/run/" + name_ + ".lock"; }
  std::string log_tail() const;

  std::string dir_;
  std::string name_;
  // RocksDB's lock file in the data folder; empty if there is no such folder.
  std::string data_lock_;
  std::vector<std::string> addresses_;
  std::vector<std::string> command_;
  pid_t child_ = 0;
  off_t log_start_ = 0;
};

// The path of another of Tactus's programs, which is in the same folder as this one.
std::string beside_this_program(std::string_view name);

// Stops the coordinators and then the nodes, so that no node is evicted. A daemon that does not
// stop in time is killed. Returns, once all have ended, how many were running.
Result<size_t> stop_daemons(std::span<const Daemon> daemons);

}  // namespace tactus::cli
