#include "server/coordinator/placement_planner.h"

#include <optional>
#include <utility>

#include "common/log.h"

namespace tactus::coordination {

PlacementInput PlacementPlanner::describe_nodes(Nodes present, Instant now) {
  // The delay covers a restart, which spares the other nodes from making copies only to drop them.
  const Duration rebuild_delay = settings_.failure_timeout * 3 / 2;
  PlacementInput input{.replicas = settings_.replicas,
                       .present = std::move(present),
                       .targets = record_.targets,
                       .zones = zones()};
  for (const auto& [node, entry] : record_.roster) {
    if (entry.removing) continue;
    input.roster.push_back(node);
    if (has(input.present, node)) {
      absent_since_.erase(node);
    } else if (now - absent_since_.try_emplace(node, now).first->second < rebuild_delay) {
      input.awaited.push_back(node);
    }
  }
  return input;
}

// Empty unless every partition has been measured on some complete copy.
std::vector<uint64_t> PlacementPlanner::measured_bytes(const PartitionMap& held) const {
  std::vector<uint64_t> all;
  for (const Copies& copies : held) {
    std::optional<uint64_t> most;
    for (const NodeId node : copies.complete) {
      const NodeProcess& process = *registry_.find(node);
      const auto& sizes = process.pong.partition_bytes();
      if (const auto found = sizes.find(static_cast<uint32_t>(all.size())); found != sizes.end()) {
        most = std::max(most.value_or(0), found->second);
      } else if (process.hello.memory_limit() == 0) {
        most = most.value_or(0);  // This node cannot measure its copies.
      }
    }
    if (!most) return {};
    all.push_back(*most);
  }
  return all;
}

Plan PlacementPlanner::plan_from(const PartitionMap& held, Nodes present, Instant now) {
  PlacementInput input = describe_nodes(std::move(present), now);
  input.bytes = measured_bytes(held);
  for (const NodeId node : input.present) {
    const uint64_t limit = registry_.find(node)->hello.memory_limit();
    if (limit != 0) input.memory_limits[node] = limit;
  }
  Plan plan = next_plan(held, input);
  registry_.ask_for_sizes(plan.needs_sizes);
  awaits_sizes_ = plan.needs_sizes && input.bytes.empty();
  if (!awaits_sizes_ &&
      std::exchange(short_of_memory_, plan.short_of_memory) != plan.short_of_memory &&
      !short_of_memory_.empty()) {
    log_warning("{}", memory_warning());
  }
  return plan;
}

std::string PlacementPlanner::memory_warning() const {
  if (short_of_memory_.empty()) return {};
  return fmt::format("no room for more copies on {}; raise memory_limit, delete rows or add a node",
                     name_nodes(short_of_memory_));
}

Zones PlacementPlanner::zones() const {
  Zones zones;
  for (const auto& [node, entry] : record_.roster) {
    const NodeProcess* process = registry_.find(node);
    const std::string& zone = process != nullptr ? process->hello.zone() : entry.zone;
    if (!zone.empty()) zones[node] = zone;
  }
  return zones;
}

std::string PlacementPlanner::zone_warning() const {
  constexpr size_t kMostNamed = 8;
  const Zones all = zones();
  std::vector<size_t> crowded;
  std::string zone;
  for (size_t partition = 0; partition + 1 < record_.placement.size(); ++partition) {
    // While a partition moves it has more copies than it needs, and those may share a zone.
    const Nodes& holders = record_.placement[partition].complete;
    Nodes apart;
    NodeId mate{};
    for (const NodeId node : holders) {
      if (zone_mates(all, apart, node) == 0) {
        apart.push_back(node);
      } else {
        mate = node;
      }
    }
    if (apart.size() >= std::min<size_t>(holders.size(), settings_.replicas)) continue;
    crowded.push_back(partition);
    zone = all.at(mate);
  }
  if (crowded.empty()) return {};
  return fmt::format(
      "copies of {} share a zone, such as {}; start or add nodes in other zones until there is one "
      "zone for each of the {} copies",
      crowded.size() <= kMostNamed ? name_partitions(crowded)
                                   : fmt::format("{} partitions", crowded.size()),
      quote(zone), settings_.replicas);
}

bool PlacementPlanner::is_final(Instant now) {
  Nodes present;
  for (const auto& [node, entry] : record_.roster) {
    if (record_.is_member(node) || may_join(node, now)) present.push_back(node);
  }
  const Plan plan = plan_from(record_.placement, std::move(present), now);
  return !awaits_sizes_ && plan.members == record_.members && plan.placement == record_.placement;
}

bool PlacementPlanner::may_join(NodeId node, Instant now) const {
  const NodeProcess* process = registry_.find(node);
  return process != nullptr && process->has_frozen(record_.view) &&
         !eviction_.is_excluded(node, now);
}

}  // namespace tactus::coordination
