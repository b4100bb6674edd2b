// Decides which epochs survive a change of view, and whose copies still count.
#pragma once

#include <map>
#include <vector>

#include "server/coordinator/cluster_record.h"

namespace tactus::coordination {

// What a frozen node said of itself; control.proto explains the fields.
struct FreezeReport {
  uint64_t disk_id = 0;
  Epoch prepared{};
  Epoch committed{};
  ViewNumber started_view{};
  ViewNumber stored_view{};
  bool rebuilt = false;  // It finished all its rebuilds in the recorded view.
};

using FreezeReports = std::map<NodeId, FreezeReport>;

struct CutDecision {
  // The partitions of which no reporting node has a complete copy. The other fields are valid only
  // if this is empty.
  std::vector<size_t> missing;
  Epoch cut{};
  // The copies that hold everything up to the cut; none is rebuilding.
  PartitionMap placement;
  // Some reporting process ran all through the last started view, so the cut rests on more than
  // what disks hold.
  bool has_continuous_member = false;
};

// The cut covers every epoch that was acknowledged, and is never below an earlier cut. Only
// `eligible` nodes may be in the next view, but every report counts as evidence of what has
// committed. `seen_committed` is any epoch of the recorded view that is known to have committed,
// with or without writes, or zero.
CutDecision decide_cut(const ClusterRecord& record, const FreezeReports& reports,
                       const Nodes& eligible, Epoch seen_committed);

// The record's cuts, followed by one at `last` that ends at its ceiling.
std::vector<Cut> cuts_after(const ClusterRecord& record, Epoch last);

}  // namespace tactus::coordination
