// Decides which epochs survive a change of view, and whose copies still count.
#pragma once

#include <map>
#include <vector>

#include "common/chaos.h"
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
  bool stopped_cleanly = false;
  Epoch checkpoint{};
};

using FreezeReports = std::map<NodeId, FreezeReport>;

struct CutDecision {
  // The partitions of which no reporting node has a complete copy. The other fields are valid only
  // if this is empty.
  std::vector<size_t> missing;
  Epoch cut{};
  // The copies that hold everything up to the cut; none is rebuilding. A partition that was given
  // up has one, which is empty.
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

// The lowest checkpoint of the nodes that have a complete copy in `placement`. All have reported.
Epoch lowest_checkpoint(const PartitionMap& placement, const FreezeReports& reports);

// Drops the cuts that no log can need, except for the latest few. Call it as the recorded view is
// marked started, with the lowest_checkpoint() from before it was installed. From then on only a
// folder that has stored this view counts, and however old such a folder is, it has a checkpoint no
// lower than the one that it reported.
void prune_cuts(ClusterRecord& record, Epoch checkpoint, Chaos* chaos);

// The epoch of which the members should take a checkpoint so that cuts can be pruned; zero while
// there are few.
Epoch checkpoint_wanted(const ClusterRecord& record, Chaos* chaos);

}  // namespace tactus::coordination
