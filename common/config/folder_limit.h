// Keeps memory_limit = "auto" from falling below what a node's stored data needs. That would happen
// when a node is added to the host, or after an upgrade from a release whose default was larger.
#pragma once

#include <cstdint>
#include <string>

#include "common/config/host_memory.h"
#include "tactus/result.h"

namespace tactus {

// The file `memory-needed` in a data folder, which holds a memory_limit under which it loads.
class FolderLimit {
 public:
  explicit FolderLimit(const std::string& data_dir) : path_(data_dir + "/memory-needed") {}

  // Returns the limit for a node whose share of the host is `share`, and whose checkpoint and log
  // have `stored_bytes`. It is `share` unless the data may need more.
  uint64_t limit_for(uint64_t share, uint64_t stored_bytes, const HostMemory& host) const;

  // Call it before the node writes under `limit`. The file is replaced whole, and synced.
  Result<void> record_start(uint64_t limit) const;

  // Call it once a node that had loaded its folder has stopped. `peak_bytes` is the most that it
  // counted towards the limit, in loading too.
  Result<void> record_stop(uint64_t limit, uint64_t peak_bytes) const;

  // For a node that runs under a limit that was set, which would make the file untrue.
  void forget() const;

 private:
  std::string path_;
};

}  // namespace tactus
