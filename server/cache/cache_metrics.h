// What a node counts about its cache, for the metrics.
#pragma once

#include <atomic>
#include <cstdint>

namespace tactus {

// Totals since the node started, except for the bytes. Any thread may read them.
struct CacheMetrics {
  std::atomic<uint64_t> hits = 0;
  std::atomic<uint64_t> misses = 0;
  std::atomic<uint64_t> recalls = 0;  // Copies dropped because a primary said so, or a run failed.
  std::atomic<uint64_t> bytes = 0;
};

}  // namespace tactus
