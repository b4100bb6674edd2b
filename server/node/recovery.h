// Loads a node's copies from its data folder.
#pragma once

#include <map>
#include <string>

#include "server/node/node_state.h"

namespace tactus {

// A folder's write records for the catalogue, by epoch. Those of the checkpoint are under epoch
// zero.
using StoredCatalogue = std::map<Epoch, std::string>;

// The partitions whose rows were given up as lost, and the epochs at which they began again.
using EmptiedPartitions = std::map<PartitionId, Epoch>;

class RowWriter;

// Frees at once the rows that the writer has deleted, unless they have been written again. Only for
// recovery, during which no transaction or snapshot needs them.
void free_tombstones(RowWriter& writer);

// Reads the whole checkpoint and log, and fails with kCorrupt if they are damaged.
Result<StoredCatalogue> check_folder(NodeState& node);

// Loads the partitions of which the view gives this node a complete copy: the checkpoint, then the
// epochs of the log that no cut has aborted. It leaves out the tables that were dropped, which is
// why it needs the catalogue first. It also leaves out what a partition held before it was
// emptied. Nothing else may be using the store.
Result<void> recover(NodeState& node, const ClusterView& view, const StoredCatalogue& catalogue,
                     const EmptiedPartitions& emptied = {});

}  // namespace tactus
