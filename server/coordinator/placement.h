// Decides which nodes hold each partition.
#pragma once

#include "server/coordinator/cluster_record.h"
#include "server/coordinator/targets.h"

namespace tactus::coordination {

// What a placement is computed from. Each list of nodes is in ascending order.
struct PlacementInput {
  unsigned replicas = 1;
  Nodes roster;   // The nodes that are meant to hold data, up or down.
  Nodes present;  // The nodes that can be in the view, also those that are being removed.
  Nodes awaited;  // Absent for so short a time that their copies are not replaced yet.
  std::map<NodeId, uint64_t> memory_limits;  // Of present nodes; a node without one takes any copy.
  // The size of one copy, indexed like a PartitionMap. Empty until measured.
  std::vector<uint64_t> bytes;
  TargetMap targets;  // As they have been so far. If empty, those of a new cluster of `roster`.
  Zones zones;
};

// The members and placement of a view.
struct Plan {
  Nodes members;
  PartitionMap placement;
  TargetMap targets;
  // The plan depends on PlacementInput::bytes. Without them it adds no copy that might not fit.
  bool needs_sizes = false;
  Nodes short_of_memory;  // Those that were denied a copy for lack of memory.

  bool operator==(const Plan&) const = default;
};

// The plan of a new cluster: every partition is complete on its targets.
Plan even_plan(const Nodes& roster, unsigned partitions, unsigned replicas,
               const Zones& zones = {});

// One step from the complete copies in `held` towards the partitions' targets. Every partition must
// have one, and all must be on present nodes. A copy is dropped only once its replacements are
// complete and not fresh. A plan with nothing rebuilding or fresh that yields itself is final.
//
// No node is filled beyond nine tenths of its memory: a missing copy then stays missing, and
// partitions stay where they are. The exception is a node that holds no partition, which always
// gets its share, or it could never return.
Plan next_plan(const PartitionMap& held, const PlacementInput& input);

// Whether every partition has a complete copy on some node that is not in `nodes`.
bool can_spare(const PartitionMap& placement, const Nodes& nodes);

}  // namespace tactus::coordination
