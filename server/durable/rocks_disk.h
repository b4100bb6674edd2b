// A node's data folder, on RocksDB.
#pragma once

#include <memory>
#include <string>

#include "server/durable/disk.h"
#include "tactus/result.h"

namespace tactus {

// Creates the folder if need be, and holds it until the Disk is destroyed. Fails with kUnavailable
// if it is in use, kInvalidArgument if it holds other files or a newer format, kIo if it cannot be
// written, and kCorrupt for damage.
Result<std::unique_ptr<Disk>> open_rocks_disk(const std::string& path);

// Moves the contents of a data folder that is not open into a new sub-folder damaged-N, and returns
// that sub-folder's path. The data folder then opens as an empty one.
Result<std::string> set_aside_damaged(const std::string& path);

}  // namespace tactus
