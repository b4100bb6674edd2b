// Watches a node's memory from the daemon's main thread, and trims the heap when that is due.
#pragma once

#include <optional>

#include "common/heap.h"
#include "server/node/node.h"

namespace tactus {

class MemoryWatch {
 public:
  MemoryWatch(const Node& node, bool arena_is_shared)
      : node_(node), arena_is_shared_(arena_is_shared), schedule_(host_clock().now()) {}

  // Call it several times a second. Unless it trims, it takes some microseconds.
  void look();

  // The most that was seen to count towards memory_limit. Absent until the node has loaded its
  // data.
  std::optional<uint64_t> peak_data_bytes() const {
    return has_served_ ? std::optional(peak_data_bytes_) : std::nullopt;
  }

 private:
  uint64_t unaccounted_bytes() const;

  const Node& node_;
  const bool arena_is_shared_;
  TrimSchedule schedule_;
  uint64_t peak_data_bytes_ = 0;
  bool has_served_ = false;
};

}  // namespace tactus
