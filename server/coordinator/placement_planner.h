// Applies the rules of placement.h to the nodes as they are now.
#pragma once

#include <map>
#include <string>
#include <vector>

#include "common/settings.h"
#include "server/coordinator/eviction_policy.h"
#include "server/coordinator/node_registry.h"
#include "server/coordinator/placement.h"

namespace tactus::coordination {

// Planning has two side effects. It starts the clock after which an absent node's copies are
// replaced, and it has the nodes measure their copies for as long as plans depend on their sizes.
class PlacementPlanner {
 public:
  PlacementPlanner(const ClusterSettings& settings, const ClusterRecord& record,
                   NodeRegistry& registry, const EvictionPolicy& eviction)
      : settings_(settings), record_(record), registry_(registry), eviction_(eviction) {}

  // Plans a view of the live nodes `present`, starting from the complete copies in `held`.
  Plan plan_from(const PartitionMap& held, Nodes present, Instant now);

  // Whether a new view would have the same members and placement as the running one. It is false
  // while awaits_sizes().
  bool is_final(Instant now);

  // Each node's zone, by its own word or, while it is down, by the record.
  Zones zones() const;

  // Tells an operator which partitions have copies that could be lost together although their nodes
  // have zones. Empty if none has.
  std::string zone_warning() const;

  // Whether the latest plan was made without sizes that it needed.
  bool awaits_sizes() const { return awaits_sizes_; }

  // Tells an operator which nodes have no room for the copies that they should get. Empty if all
  // do.
  std::string memory_warning() const;

 private:
  PlacementInput describe_nodes(Nodes present, Instant now);
  std::vector<uint64_t> measured_bytes(const PartitionMap& held) const;
  bool may_join(NodeId node, Instant now) const;

  const ClusterSettings& settings_;
  const ClusterRecord& record_;
  NodeRegistry& registry_;
  const EvictionPolicy& eviction_;
  std::map<NodeId, Instant> absent_since_;
  bool awaits_sizes_ = false;
  Nodes short_of_memory_;  // As of the latest plan that had the sizes it needed.
};

}  // namespace tactus::coordination
