#include "server/coordinator/eviction_policy.h"

#include <tuple>

#include "common/log.h"
#include "server/coordinator/placement.h"

namespace tactus::coordination {
namespace {

constexpr unsigned kMostDoublings = 4;
constexpr int kUnitsUntilReset = 30;

// A member that lasts this long has not flapped.
constexpr int kUnitsOfStableLife = 3;
constexpr unsigned kFlapsForgiven = 3;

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
    const char* const why = faults.broken_paths.empty()
                                ? "its answers were overdue; check its network and its CPU"
                                : "it and other nodes cannot reach each other; check its network";
    for (const NodeId node : nodes_to_exclude(faults, placement)) exclude(node, why, now);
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

void EvictionPolicy::exclude(NodeId node, std::string why, Instant now) {
  Exclusion& exclusion = exclusions_[node];
  if (now - exclusion.until > kUnitsUntilReset * unit_) exclusion.count = 0;
  exclude_for(node, doubled(unit_, exclusion.count++), std::move(why), now);
}

void EvictionPolicy::exclude_for(NodeId node, Duration time, std::string why, Instant now) {
  Exclusion& exclusion = exclusions_[node];
  exclusion.until = std::max(exclusion.until, now + time);
  exclusion.why = std::move(why);
  log_warning("keeping node {} out of the cluster for {} ms: {}", raw(node),
              time / std::chrono::milliseconds(1), exclusion.why);
}

bool EvictionPolicy::is_excluded(NodeId node, Instant now) const {
  const auto found = exclusions_.find(node);
  return held_out_.contains(node) || (found != exclusions_.end() && now < found->second.until);
}

std::string EvictionPolicy::explain_exclusion(NodeId node, Instant now) const {
  const auto found = exclusions_.find(node);
  if (found == exclusions_.end() || now >= found->second.until) return {};
  return fmt::format("node {} is held back for another {} s: {}", raw(node),
                     std::chrono::ceil<std::chrono::seconds>(found->second.until - now).count(),
                     found->second.why);
}

void EvictionPolicy::on_view_recorded(const Nodes& members, Instant now) {
  std::erase_if(admitted_, [&](const auto& entry) { return !has(members, entry.first); });
  for (const NodeId node : members) admitted_.try_emplace(node, now);
}

void EvictionPolicy::on_member_lost(NodeId node, Instant now) {
  const auto admission = admitted_.extract(node);
  if (admission.empty()) return;
  if (now - admission.mapped() >= kUnitsOfStableLife * unit_) {
    flaps_.erase(node);
  } else {
    flaps_[node] = {flaps_[node].count + 1, now};
  }
}

void EvictionPolicy::on_connected(NodeId node, Instant now) {
  const auto found = flaps_.find(node);
  if (found == flaps_.end()) return;
  const Flaps flaps = found->second;
  if (now - flaps.last > kUnitsUntilReset * unit_) {
    flaps_.erase(found);
  } else if (flaps.count > kFlapsForgiven) {
    exclude_for(node, doubled(unit_, flaps.count - kFlapsForgiven - 1),
                fmt::format("it is flapping, and was lost soon after joining {} times in a row; "
                            "see its log",
                            flaps.count),
                now);
  }
}

}  // namespace tactus::coordination
