// Loads a node's copies from its data folder.
#pragma once

#include "server/node/core.h"

namespace tactus {

// Reads the whole checkpoint and log, and fails with kCorrupt if they are damaged.
Result<void> check_folder(Core& core);

// Loads the partitions of which the view gives this node a complete copy: the checkpoint, then the
// epochs of the log that no cut has aborted. Nothing else may be using the store.
Result<void> recover(Core& core, const Layout& layout);

}  // namespace tactus
