#include "server/coordinator/eviction_policy.h"

#include <tuple>

#include "common/log.h"
#include "server/coordinator/placement.h"

namespace tactus::coordination {
namespace {

constexpr unsigned kMostDoublings = 4;
constexpr int kUnitsUntilReset = 30;

Duration doubled(Duration time, unsigned times) {
  return time * (1U << std::min(times, kMostDoublings));
}

bool can_also_spare(const PartitionMap& placement, Nodes nodes, NodeId node) {
  nodes.push_back(node);
  return can_spare(placement, nodes);
}

}  // namespace

Duration EvictionPolicy::delay_for(Instant onset) const {
  return recurs(onset) ? doubled(unit_ / 8, view_changes_ - 1) : Duration::zero();
}

void EvictionPolicy::on_view_change(const Faults& faults, const PartitionMap& placement,
                                    Instant onset, Instant now) {
  if (recurs(onset)) {
    for (const NodeId node : nodes_to_exclude(faults, placement)) exclude(node, now);
  } else {
    view_changes_ = 0;
  }
  ++view_changes_;
  last_view_change_ = now;
}

// Picks the node that is on most broken paths, again and again until none is left. If that picks
// nobody, picks one stuck node: a single one can hold up the others' votes, so they are excluded in
// turn.
Nodes EvictionPolicy::nodes_to_exclude(Faults faults, const PartitionMap& placement) const {
  Nodes chosen;
  while (true) {
    // For each node, how many broken paths it is on, and how many lead to it.
    std::map<NodeId, std::pair<unsigned, unsigned>> blame;
    for (const auto& [from, to] : faults.broken_paths) {
      ++blame[from].first;
      ++blame[to].first;
      ++blame[to].second;
    }
    std::erase_if(
        blame, [&](const auto& entry) { return !can_also_spare(placement, chosen, entry.first); });
    if (blame.empty()) break;
    // A tie goes to the node that was excluded more often, since it has the fewest copies to lose.
    const NodeId worst =
        std::ranges::max_element(blame, {}, [&](const auto& entry) {
          return std::tuple(entry.second, times_excluded(entry.first), entry.first);
        })->first;
    chosen.push_back(worst);
    std::erase_if(faults.broken_paths,
                  [&](const auto& path) { return path.first == worst || path.second == worst; });
  }
  std::erase_if(faults.stuck, [&](NodeId node) { return !can_spare(placement, {node}); });
  if (chosen.empty() && !faults.stuck.empty()) {
    chosen.push_back(
        std::ranges::min(faults.stuck, {}, [&](NodeId node) { return times_excluded(node); }));
  }
  return chosen;
}

unsigned EvictionPolicy::times_excluded(NodeId node) const {
  const auto found = exclusions_.find(node);
  return found == exclusions_.end() ? 0 : found->second.count;
}

void EvictionPolicy::exclude(NodeId node, Instant now) {
  Exclusion& exclusion = exclusions_[node];
  if (now - exclusion.until > kUnitsUntilReset * unit_) exclusion.count = 0;
  const Duration time = doubled(unit_, exclusion.count++);
  exclusion.until = now + time;
  log_warning("keeping node {} out of the cluster for {} ms; check its network and its disk",
              raw(node), time / std::chrono::milliseconds(1));
}

bool EvictionPolicy::is_excluded(NodeId node, Instant now) const {
  const auto found = exclusions_.find(node);
  return found != exclusions_.end() && now < found->second.until;
}

}  // namespace tactus::coordination
