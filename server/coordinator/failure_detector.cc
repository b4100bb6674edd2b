#include "server/coordinator/failure_detector.h"

#include <algorithm>

#include "common/log.h"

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
  return now - std::max({since, last_own_stall_, process.progressed}) > timeout;
}

std::optional<std::string> FailureDetector::check_view(const EpochCommit& epochs, Instant started,
                                                       Instant now) {
  Faults faults = find_broken_paths();
  Instant onset = std::min(faults_noticed_, now);

  // Members first owe the start of the view, and then their votes.
  const Nodes late = registry_.not_started(record_);
  const Instant owed_since =
      std::max(late.empty() ? epochs.waiting_since() : started, last_own_stall_);
  if (owed_since < now - eviction_.stall_timeout()) {
    faults.stuck = late.empty() ? epochs.laggards() : late;
    onset = std::min(onset, owed_since);
  }

  faults_noticed_ = faults.any() ? std::min(faults_noticed_, now) : kNever;
  if (!faults.any() || now - faults_noticed_ < eviction_.delay_for(onset)) return std::nullopt;
  eviction_.on_view_change(faults, record_.placement, onset, now);
  return explain(faults);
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
