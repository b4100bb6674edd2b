#include "server/coordinator/failure_detector.h"

#include <algorithm>

#include "common/log.h"
#include "server/coordinator/placement.h"

namespace tactus::coordination {
namespace {

std::string explain(const Faults& faults) {
  if (faults.broken_paths.empty()) {
    return fmt::format("no answer has come from {} for too long", name_nodes(faults.stuck));
  }
  const auto& [from, to] = faults.broken_paths.front();
  if (from == to) return fmt::format("node {} cannot reach itself through its card", raw(from));
  return fmt::format("node {} cannot reach node {}", raw(from), raw(to));
}

}  // namespace

bool FailureDetector::is_stalled(const NodeProcess& process, Instant since, Duration timeout,
                                 Instant now) const {
  return now -
             std::max({since, last_own_stall_, process.progressed, last_long_sync(process.node)}) >
         timeout;
}

void FailureDetector::note_syncs(Instant now) {
  for (const NodeId node : registry_.live()) {
    const NodeProcess& process = *registry_.find(node);
    if (disks_.is_syncing(process)) last_long_sync_[node] = now;
  }
}

Instant FailureDetector::last_long_sync(NodeId node) const {
  const auto found = last_long_sync_.find(node);
  return found == last_long_sync_.end() ? Instant::min() : found->second;
}

std::optional<NodeId> FailureDetector::find_condemned() const {
  for (const NodeId node : record_.members) {
    if (disks_.is_condemned(node) && can_spare(record_.placement, {node})) return node;
  }
  return std::nullopt;
}

std::optional<std::string> FailureDetector::check_view(const EpochCommit& epochs, Instant started,
                                                       Instant now) {
  Faults faults = find_broken_paths();
  Instant onset = std::min(faults_noticed_, now);

  // Members first owe the start of the view, and then their votes.
  const Nodes late = registry_.not_started(record_);
  Instant owed_since = std::max(late.empty() ? epochs.waiting_since() : started, last_own_stall_);
  for (const NodeId node : record_.members) owed_since = std::max(owed_since, last_long_sync(node));
  if (owed_since < now - eviction_.stall_timeout()) {
    faults.stuck = late.empty() ? epochs.laggards() : late;
    onset = std::min(onset, owed_since);
  }

  faults_noticed_ = faults.any() ? std::min(faults_noticed_, now) : kNever;
  fault_ = faults.any() ? explain(faults) : std::string();
  if (!faults.any() || now - faults_noticed_ < eviction_.delay_for(onset)) return std::nullopt;
  eviction_.on_view_change(faults, record_.placement, onset, now);
  return fault_;
}

Faults FailureDetector::find_broken_paths() const {
  Faults faults;
  for (const NodeId node : record_.members) {
    const NodeProcess& process = *registry_.find(node);
    if (!process.is_running(record_.view)) continue;
    // A node that takes its own locks through its RDMA card can lose the path to itself.
    for (const NodeId peer : record_.members) {
      if (std::ranges::count(process.pong.unreachable(), raw(peer)) != 0) {
        faults.broken_paths.emplace_back(node, peer);
      }
    }
  }
  return faults;
}

}  // namespace tactus::coordination
