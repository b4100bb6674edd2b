// Loads a node's copies from its data folder.
#pragma once

#include <map>
#include <string>

#include "server/node/node_state.h"

namespace tactus {

// A folder's write records for the catalogue, by epoch. Those of the checkpoint are under epoch
// zero.
using StoredCatalogue = std::map<Epoch, std::string>;

class RowWriter;

// Frees at once the rows that the writer has deleted, unless they have been written again. Only for
// recovery, during which no transaction or snapshot needs them.
void free_tombstones(RowWriter& writer);

// Reads the whole checkpoint and log, and fails with kCorrupt if they are damaged.
Result<StoredCatalogue> check_folder(NodeState& node);

// Loads the partitions of which the view gives this node a complete copy: the checkpoint, then the
// epochs of the log that no cut has aborted. It leaves out the tables that were dropped, which is
// why it needs the catalogue first. Nothing else may be using the store.
Result<void> recover(NodeState& node, const ClusterView& view, const StoredCatalogue& catalogue);

}  // namespace tactus
