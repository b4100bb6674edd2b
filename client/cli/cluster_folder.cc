#include "client/cli/cluster_folder.h"

#include <fcntl.h>
#include <sys/file.h>
#include <unistd.h>

#include <filesystem>
#include <set>

#include "common/config/load.h"
#include "common/config/suggest.h"
#include "common/config/text_file.h"
#include "common/config/units.h"

namespace tactus::cli {

namespace fs = std::filesystem;

Error no_cluster_in(const std::string& dir) {
  return {ErrorCode::kNotFound,
          fmt::format("there is no cluster in {}: it has no cluster.toml", dir)};
}

Result<ClusterFolder> ClusterFolder::open(const std::string& dir, bool create) {
  std::error_code error;
  const fs::path path = fs::weakly_canonical(fs::absolute(dir, error), error);
  if (path.empty()) return Error{ErrorCode::kIo, "cannot find the folder " + quote(dir)};
  if (!create && !fs::exists(path / "cluster.toml", error) &&
      !fs::exists(path / "run" / "tactus.lock", error)) {
    return no_cluster_in(dir);
  }
  for (const char* inner : {"run", "logs"}) {
    fs::create_directories(path / inner, error);
    if (error) {
      return Error{ErrorCode::kIo,
                   fmt::format("cannot make the folder {}/{}: {}", dir, inner, error.message())};
    }
  }
  const std::string lock = path / "run" / "tactus.lock";
  FileDescriptor turn(::open(lock.c_str(), O_RDWR | O_CREAT | O_CLOEXEC, 0644));
  if (!turn) return io_error("write", lock);
  if (flock(turn.get(), LOCK_EX | LOCK_NB) != 0) {
    fmt::print(stderr, "waiting for another tactus command that is working on {}\n", dir);
    if (flock(turn.get(), LOCK_EX) != 0) return io_error("lock", lock);
  }
  return ClusterFolder(fs::canonical(path, error), std::move(turn));
}

bool ClusterFolder::has_config() const { return access(config_path().c_str(), F_OK) == 0; }

Result<Settings> ClusterFolder::load() const { return load_settings(config_path()); }

Result<void> ClusterFolder::write(const std::string& text) const {
  TACTUS_TRY(parse_settings(text, config_path()));
  TACTUS_TRY_ASSIGN(AtomicFile file, AtomicFile::create(config_path(), 0644));
  TACTUS_TRY(file.append(text));
  return file.publish();
}

Result<void> ClusterFolder::change(const Settings& before, const Settings& after) const {
  TACTUS_TRY_ASSIGN(const std::string text, read_text_file(config_path()));
  TACTUS_TRY_ASSIGN(const std::string edited, edit_settings(text, before, after));
  return write(edited);
}

std::vector<Daemon> ClusterFolder::daemons(const Settings& settings) const {
  return daemons_in(dir_, settings);
}

std::vector<Daemon> daemons_in(const std::string& dir, const Settings& settings) {
  std::vector<Daemon> all;
  const size_t coordinators = settings.coordinators.size();
  all.reserve(coordinators + settings.nodes.size());
  for (size_t i = 0; i < coordinators; ++i) {
    all.push_back(Daemon::coordinator(dir, settings.coordinators[i], i + 1, coordinators));
  }
  for (const NodeSettings& node : settings.nodes) {
    all.push_back(Daemon::node(dir, node, settings.cluster.fabric));
  }
  return all;
}

Result<NodeSettings> plan_local_node(const Settings& settings, unsigned id) {
  std::set<unsigned> taken;
  const auto take = [&taken](const std::string& address) {
    if (const Result<Address> parsed = parse_address(address); parsed.ok()) {
      taken.insert(parsed->port);
    }
  };
  for (const CoordinatorSettings& one : settings.coordinators) {
    take(one.address);
    take(one.http_address);
  }
  for (const NodeSettings& node : settings.nodes) {
    take(node.address);
    take(node.fabric_address);
    take(node.http_address);
  }
  TACTUS_TRY_ASSIGN(const Address first, parse_address(settings.coordinators.front().address));
  const unsigned last = std::min<unsigned>(first.port + kLocalPorts - 1, UINT16_MAX);
  std::vector<std::string> free;
  for (unsigned port = first.port; port <= last; ++port) {
    if (!taken.contains(port)) free.push_back(fmt::format("127.0.0.1:{}", port));
  }
  if (free.size() < 3) {
    return Error{ErrorCode::kInvalidArgument,
                 fmt::format("the ports from {} to {} have no room for node {}; write its [[node]] "
                             "in cluster.toml yourself",
                             first.port, last, id)};
  }
  return NodeSettings{.id = static_cast<NodeId>(id),
                      .address = free[0],
                      .fabric_address = free[1],
                      .data_dir = fmt::format("node-{}", id),
                      .http_address = free[2]};
}

std::string cluster_address(const Settings& settings) {
  std::vector<std::string> addresses;
  addresses.reserve(settings.coordinators.size());
  for (const CoordinatorSettings& one : settings.coordinators) addresses.push_back(one.address);
  return join(addresses, ",");
}

}  // namespace tactus::cli
