// Copying partitions to a node that lacks them, while transactions run.
//
// From its view's first epoch the new copy receives every write as a whole value. Meanwhile it
// pulls from the primary the rows that no committed epoch of the view has written, under the Thomas
// write rule, and keeps its tombstones so that such a row cannot come back.
#pragma once

#include <map>

#include "server/epoch/snapshot_walk.h"
#include "server/node/node_state.h"
#include "server/peer/round.h"
#include "server/txn/worker_context.h"

namespace tactus {

// A PartitionId. The reply is a byte that says whether this is its last chunk, and the sized chunk.
inline constexpr RequestKind kRebuildChunkRequest{4};

// Before the view starts: counts the partitions to load, and holds the horizon for each.
void plan_rebuilds(NodeState& node, const ClusterView& view);

// Belongs to one worker in one view. It loads its share of this node's new copies, and serves
// chunks to the peers that are loading theirs.
class Rebuilder {
 public:
  Rebuilder(NodeState& node, WorkerContext& worker, unsigned number);

 private:
  Result<void> serve(NodeId peer, Reader& request, Buffer& reply);
  void load(PartitionId partition);

  NodeState& node_;
  WorkerContext& worker_;
  Round round_;
  std::map<std::pair<NodeId, PartitionId>, SnapshotWalk> walks_;
  Buffer chunk_;
};

}  // namespace tactus
