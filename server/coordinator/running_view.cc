#include "server/coordinator/running_view.h"

#include <utility>

#include "common/log.h"
#include "server/coordinator/epoch_space.h"

namespace tactus::coordination {
namespace {

constexpr Duration kLongestDrain = std::chrono::milliseconds(200);

// A change of view pauses every node, so one that a node asks for comes no sooner than this.
constexpr Duration kLeastLifeOnRequest = std::chrono::seconds(1);

Nodes rebuilders_in(const PartitionMap& placement) {
  Nodes nodes;
  for (const Copies& copies : placement) {
    for (const NodeId node : copies.rebuilding) {
      if (!has(nodes, node)) nodes.push_back(node);
    }
  }
  return nodes;
}

}  // namespace

void RunningView::raise_ceiling(Instant now) {
  const Epoch committed = epochs_.committed();
  if (raw(committed) + epoch_headroom(committed, chaos_) / 2 < raw(record_.ceiling)) return;
  const std::optional<Epoch> ceiling = ceiling_above(committed, chaos_);
  if (!ceiling) {
    log_error("ending view {}: the epoch numbers are used up", raw(record_.view));
    drain_end_ = now;
    return;
  }
  ClusterRecord record = record_;
  record.ceiling = *ceiling;
  if (writer_.save(std::move(record))) reach(chaos_, "coordinator.ceiling_raised");
}

bool RunningView::release_leaving_nodes(Instant now) {
  const Nodes leaving = registry_.leaving();
  if (leaving.empty()) return false;
  if (can_spare(record_.placement, leaving)) {
    drain(fmt::format("{} asked to leave", name_nodes(leaving)), now);
  } else {
    // The cluster stops either way. Without a new view, their copies count as complete when they
    // come back.
    registry_.dismiss_leaving();
  }
  return true;
}

void RunningView::rebalance(Instant now) {
  // A new view restarts unfinished rebuilds, so other moves wait for them.
  if (const Nodes rebuilders = rebuilders_in(record_.placement); !rebuilders.empty()) {
    const auto done = [&](NodeId node) { return registry_.find(node)->rebuilt_in == record_.view; };
    if (std::ranges::all_of(rebuilders, done)) drain("its rebuilds are finished", now);
  } else if (!planner_.is_final(now) && !planner_.awaits_sizes()) {
    drain("partitions are to move", now);
  }
}

void RunningView::renew_on_request(Instant started, Instant now) {
  // A new view would restart unfinished rebuilds, and their end brings one anyway.
  if (is_draining() || now - started < kLeastLifeOnRequest ||
      !rebuilders_in(record_.placement).empty()) {
    return;
  }
  Nodes askers = record_.members;
  std::erase_if(askers, [&](NodeId node) {
    const NodeProcess& process = *registry_.find(node);
    return !process.is_running(record_.view) || !process.pong.wants_new_view();
  });
  if (askers.empty()) return;
  drain(fmt::format("{} asked for a new view, to reuse pinned memory", name_nodes(askers)), now);
}

void RunningView::drain(std::string_view why, Instant now) {
  log_info("ending view {}: {}", raw(record_.view), why);
  drain_end_ = now + shrinkable(chaos_, "coordinator.longest_drain", kLongestDrain);
  reach(chaos_, "coordinator.drain_begun");
  epochs_.drain(now);
}

}  // namespace tactus::coordination
