// Watches a node's memory from the daemon's main thread, and gives free memory back when that is
// due.
//
// The heap and the arena each keep free memory for reuse, and neither can use the other's. So the
// budgets alone do not bound the process: what one has just freed must go before the other grows.
#pragma once

#include <optional>

#include "common/heap.h"
#include "server/node/node.h"

namespace tactus {

class MemoryWatch {
 public:
  MemoryWatch(const Node& node, Arena& arena)
      : node_(node), arena_(arena), schedule_(host_clock().now()) {}

  // Returns how soon to call it again, which is under a second. Unless it trims, it takes some
  // microseconds.
  Duration look();

  // The most that was seen to count towards memory_limit. Absent until the node has loaded its
  // data.
  std::optional<uint64_t> peak_data_bytes() const {
    return has_served_ ? std::optional(peak_data_bytes_) : std::nullopt;
  }

 private:
  struct Reading {
    uint64_t held_bytes = 0;  // By the heap and the arena.
    uint64_t unaccounted_bytes = 0;
  };

  Reading read() const;

  const Node& node_;
  Arena& arena_;
  TrimSchedule schedule_;
  uint64_t peak_data_bytes_ = 0;
  bool has_served_ = false;
};

}  // namespace tactus
