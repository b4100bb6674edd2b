// Decides which nodes hold each partition.
#pragma once

#include "server/coordinator/record.h"

namespace tactus::coordination {

// Each list is in ascending order.
struct Census {
  unsigned replicas = 1;
  Nodes roster;   // The nodes that are meant to hold data, up or down.
  Nodes present;  // The nodes that can be in the view, also those that are being removed.
  Nodes awaited;  // Absent for so short a time that their copies are not replaced yet.
  std::map<NodeId, uint64_t> memory_limits;  // Of present nodes. One with none takes any copy.
  std::vector<uint64_t> bytes;               // Of a copy, as in a Layout. Empty until measured.
};

struct Plan {
  Nodes members;
  Layout layout;
  bool needs_sizes = false;  // It depends on Census::bytes, and made no copy that might not fit.
  Nodes cramped;             // Those that were denied a copy for lack of memory.

  bool operator==(const Plan&) const = default;
};

// The even placement, all complete: consecutive partitions have different primaries, and one
// node's partitions have their backups on all the others in turn.
Plan even_plan(const Nodes& roster, unsigned partitions, unsigned replicas);

// One step from the complete copies in `held` towards the even placement. Every partition must have
// one, and all must be on present nodes. A copy is dropped only once its replacements are complete
// and not fresh. A plan with nothing rebuilding or fresh that yields itself is final.
//
// No node is filled beyond nine tenths of its memory: a vacancy then stays open, and partitions
// stay where they are. Only a node that holds none always gets its own, or it could never return.
Plan next_plan(const Layout& held, const Census& census);

// Whether every partition has a complete copy on some node that is not in `nodes`.
bool can_spare(const Layout& layout, const Nodes& nodes);

}  // namespace tactus::coordination
