#include "client/cli/resize.h"

#include <fmt/format.h>

#include <algorithm>
#include <filesystem>

#include "client/cli/cluster_folder.h"
#include "client/cli/waiting.h"

namespace tactus::cli {
namespace {

const NodeSettings* find_settings(const Settings& settings, unsigned id) {
  for (const NodeSettings& node : settings.nodes) {
    if (raw(node.id) == id) return &node;
  }
  return nullptr;
}

Settings without_node(Settings settings, unsigned id) {
  std::erase_if(settings.nodes, [id](const NodeSettings& node) { return raw(node.id) == id; });
  return settings;
}

// The cluster's status, provided that it is this folder's cluster which answers.
Result<ClusterStatus> own_status(Client& client, const ClusterFolder& folder,
                                 const Settings& settings) {
  TACTUS_TRY_ASSIGN(ClusterStatus status, client.status());
  for (const Daemon& daemon : folder.daemons(settings)) {
    for (const CoordinatorStatus& one : status.coordinators) {
      if (daemon.pid() == one.pid) return status;
    }
  }
  return Error{ErrorCode::kUnavailable,
               fmt::format("the cluster that answers at {} is not the one in {}",
                           cluster_address(settings), folder.dir())};
}

// Returns the lowest free node number. It skips those of removed nodes whose data folders remain.
Result<unsigned> unused_id(const ClusterFolder& folder, const Settings& settings,
                           const ClusterStatus& status) {
  for (unsigned id = 1; id <= kMaxNodeId; ++id) {
    std::error_code absent;
    if (find_settings(settings, id) == nullptr && find_node(status, id) == nullptr &&
        !std::filesystem::exists(fmt::format("{}/node-{}", folder.dir(), id), absent)) {
      return id;
    }
  }
  return Error{ErrorCode::kUnavailable,
               "every node number is taken; delete removed nodes' folders"};
}

// Makes the node a member, and waits until the cluster is healthy with it. `daemon` is null if the
// node runs elsewhere.
Result<void> admit(Client& client, unsigned id, const Daemon* daemon, Duration wait_limit) {
  bool recorded = false;
  return wait_for(client, wait_limit, [&](const auto& status) -> Result<std::string> {
    if (daemon != nullptr) TACTUS_TRY(daemon->check_alive());
    if (!status.ok()) return why_unhealthy(status);
    if (!recorded) {
      // The coordinator says "unavailable" until the node has introduced itself.
      const Result<void> added = client.add_node(id);
      if (!added.ok() && added.error().code != ErrorCode::kUnavailable) return added.error();
      recorded = added.ok();
      return recorded ? "its partitions have yet to move" : added.error().message;
    }
    const NodeStatus* node = find_node(*status, id);
    if (node != nullptr && node->state == "up") return why_unhealthy(status);
    return fmt::format("node {} is {}", id, node != nullptr ? node->state : "no member");
  });
}

Result<void> start_and_admit(Client& client, unsigned id, Daemon& daemon, Duration wait_limit) {
  if (!daemon.pid()) TACTUS_TRY(daemon.start());
  return admit(client, id, &daemon, wait_limit);
}

bool may_be_member(Client& client, unsigned id) {
  const Result<ClusterStatus> status = client.status();
  return !status.ok() || !status->leader || find_node(*status, id) != nullptr;
}

Result<unsigned> add_local_node(Client& client, const ResizeRequest& request) {
  TACTUS_TRY_ASSIGN(const ClusterFolder folder, ClusterFolder::open(request.dir, false));
  TACTUS_TRY_ASSIGN(const Settings before, folder.load());
  TACTUS_TRY_ASSIGN(const ClusterStatus status, own_status(client, folder, before));
  unsigned id = request.node;
  if (id == 0) {
    TACTUS_TRY_ASSIGN(id, unused_id(folder, before, status));
  }
  const bool listed = find_settings(before, id) != nullptr;
  if (listed && !request.zone.empty() && find_settings(before, id)->zone != request.zone) {
    return Error{
        ErrorCode::kInvalidArgument,
        fmt::format("node {} is in {} already; set its zone there", id, folder.config_path())};
  }
  if (!listed) {
    Settings grown = before;
    TACTUS_TRY_ASSIGN(grown.nodes.emplace_back(), plan_local_node(before, id));
    grown.nodes.back().zone = request.zone;
    TACTUS_TRY(check_can_listen(grown.nodes.back().address));
    TACTUS_TRY(folder.change(before, grown));
  }
  TACTUS_TRY_ASSIGN(const Settings after, folder.load());
  Daemon daemon = Daemon::node(folder.dir(), *find_settings(after, id), after.cluster.fabric);
  const Result<void> joined = start_and_admit(client, id, daemon, request.wait_limit);
  if (joined.ok() && !listed && after.cluster.memory_limit == 0) {
    fmt::print(stderr,
               "note: the other nodes keep their larger shares of this host's memory until they "
               "restart\n");
  }
  if (joined.ok()) return id;
  if (!listed && !may_be_member(client, id)) {
    TACTUS_TRY(stop_daemons({&daemon, 1}));
    TACTUS_TRY(folder.change(after, before));
  }
  return joined.error();
}

using Partitions = std::vector<uint32_t>;

// Returns the partitions that were given up.
Result<Partitions> drain(Client& client, const ResizeRequest& request) {
  Partitions lost;
  if (request.accept_loss) {
    TACTUS_TRY_ASSIGN(lost, client.abandon_node(request.node));
  } else {
    TACTUS_TRY(client.remove_node(request.node));
  }
  DeadEndWatch dead_end;
  const Result<void> gone =
      wait_for(client, request.wait_limit, [&](const auto& status) -> Result<std::string> {
        if (!status.ok() || !status->leader) return why_unhealthy(status);
        if (find_node(*status, request.node) != nullptr) {
          if (status->problem.find(fmt::format("remove {} --accept-loss", request.node)) !=
              std::string::npos)
            TACTUS_TRY(dead_end.check(*status));
          return fmt::format("node {} is still a member; {}", request.node, status->problem);
        }
        // The cluster may go on to wait for another node that is lost.
        return lost.empty() || status->serving || asks_for_command(*status) ? "" : status->problem;
      });
  // Rows that have been given up must be reported, whatever has happened since.
  if (lost.empty()) TACTUS_TRY(gone);
  return lost;
}

Result<Partitions> remove_local_node(Client& client, const ResizeRequest& request) {
  TACTUS_TRY_ASSIGN(const ClusterFolder folder, ClusterFolder::open(request.dir, false));
  TACTUS_TRY_ASSIGN(const Settings settings, folder.load());
  TACTUS_TRY(own_status(client, folder, settings));
  const NodeSettings* node = find_settings(settings, request.node);
  if (node == nullptr) return drain(client, request);
  Partitions lost;
  if (may_be_member(client, request.node)) {
    TACTUS_TRY_ASSIGN(lost, drain(client, request));
  }
  const Daemon daemon = Daemon::node(folder.dir(), *node, settings.cluster.fabric);
  TACTUS_TRY(stop_daemons({&daemon, 1}));
  Settings smaller = without_node(settings, request.node);
  // Only a loss can leave fewer nodes than copies, which the file may not say.
  if (smaller.cluster.replicas > smaller.nodes.size()) {
    smaller.cluster.replicas = static_cast<unsigned>(smaller.nodes.size());
    fmt::print(stderr, "note: `replicas` in {} is now {}; raise it when you add nodes\n",
               folder.config_path(), smaller.cluster.replicas);
  }
  TACTUS_TRY(folder.change(settings, smaller));
  return lost;
}

}  // namespace

Result<std::string> add_node(Client& client, const ResizeRequest& request) {
  unsigned id = request.node;
  if (request.dir.empty()) {
    TACTUS_TRY(client.status());  // Fail at once, not after the wait, if the address is wrong.
    TACTUS_TRY(admit(client, id, nullptr, request.wait_limit));
  } else {
    TACTUS_TRY_ASSIGN(id, add_local_node(client, request));
  }
  return fmt::format("Node {} is a member, and has its share of the partitions.\n", id);
}

Result<std::string> remove_node(Client& client, const ResizeRequest& request) {
  TACTUS_TRY_ASSIGN(const Partitions lost, request.dir.empty()
                                               ? drain(client, request)
                                               : remove_local_node(client, request));
  if (lost.empty())
    return fmt::format("Node {} has been removed. Its data folder may be deleted.\n", request.node);
  return fmt::format(
      "Node {} has been removed. Lost with it, and served empty from now on: partition{} {}.\n",
      request.node, lost.size() == 1 ? "" : "s", fmt::join(lost, ", "));
}

}  // namespace tactus::cli
