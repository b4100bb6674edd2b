// Copying partitions to a node that lacks them, while transactions run.
//
// From its view's first epoch the new copy receives every write as a whole value. Meanwhile it
// pulls from the primary the rows that no committed epoch of the view has written, under the Thomas
// write rule, and keeps its tombstones so that such a row cannot come back.
#pragma once

#include <map>

#include "server/node/core.h"
#include "server/txn/site.h"

namespace tactus {

// The epoch that stands for the view's cut.
inline Epoch base_epoch(const Layout& layout) { return previous(layout.cut().next); }

// Before the view starts: counts the partitions to load, and holds the horizon for each.
void plan_rebuilds(Core& core, const Layout& layout);

// One worker's share of both sides, for one view.
class Rebuilder {
 public:
  Rebuilder(Core& core, Site& site, unsigned worker);

  // Answers a RequestKind::kCopy.
  void serve(NodeId peer, Reader& request, Buffer& reply);

 private:
  void load(PartitionId partition);

  Core& core_;
  Site& site_;
  Round round_;
  std::map<std::pair<NodeId, PartitionId>, SnapshotWalk> walks_;
  Buffer chunk_;
};

}  // namespace tactus
