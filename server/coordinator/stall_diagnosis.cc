#include "server/coordinator/stall_diagnosis.h"

#include "common/log.h"

namespace tactus::coordination {
namespace {

// A few heartbeats at least, since the figures are no finer.
Duration stall_limit(const ClusterSettings& settings) {
  return std::max(settings.failure_timeout / 2, 2 * settings.heartbeat);
}

int64_t in_ms(Duration time) { return time / std::chrono::milliseconds(1); }

// A cause is named from half of the limit on, so that it is there as soon as the stall is.
std::string hold_up_by(const NodeProcess& process, Duration limit, Instant now) {
  const unsigned node = raw(process.node);
  if (const Duration silence = now - process.heard; silence >= limit) {
    return fmt::format("node {} has not answered for {} ms", node, in_ms(silence));
  }
  if (const Duration sync(process.pong.pending_sync_ns()); sync >= limit / 2) {
    return fmt::format("node {} has waited {} ms for its disk ({}) to sync", node, in_ms(sync),
                       quote(process.hello.data_dir()));
  }
  if (const Duration still(process.pong.stalled_worker_ns()); still >= limit / 2) {
    return fmt::format(
        "a worker of node {} has stood still for {} ms, in a procedure or for lack "
        "of CPU",
        node, in_ms(still));
  }
  if (process.pong.unreachable_size() > 0) {
    return fmt::format("node {} cannot reach node {}", node, process.pong.unreachable(0));
  }
  return {};
}

}  // namespace

std::string name_hold_ups(const ClusterSettings& settings, const ClusterRecord& record,
                          const NodeRegistry& registry, Instant now) {
  std::string text;
  for (const NodeId node : record.members) {
    const NodeProcess* process = registry.find(node);
    if (process == nullptr) continue;
    const std::string cause = hold_up_by(*process, stall_limit(settings), now);
    if (!cause.empty()) text += (text.empty() ? "" : "; ") + cause;
  }
  return text;
}

std::string explain_stall(const ClusterSettings& settings, const ClusterRecord& record,
                          const NodeRegistry& registry, const Nodes& laggards, Instant now) {
  // A silent node and a worker that stands still cannot tell of the calls that wait for them.
  const auto shows_stall = [&](NodeId node) {
    const NodeProcess* process = registry.find(node);
    return process != nullptr &&
           std::max({now - process->heard, Duration(process->pong.stalled_ns()),
                     Duration(process->pong.stalled_worker_ns())}) >= stall_limit(settings);
  };
  if (std::ranges::none_of(record.members, shows_stall)) return {};
  std::string causes = name_hold_ups(settings, record, registry, now);
  if (causes.empty()) {
    causes = fmt::format("no vote has come from {}; check the network between the nodes",
                         name_nodes(laggards.empty() ? record.members : laggards));
  }
  return "commits have stalled: " + causes;
}

}  // namespace tactus::coordination
