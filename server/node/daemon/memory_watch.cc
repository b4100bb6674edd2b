#include "server/node/daemon/memory_watch.h"

#include <algorithm>
#include <numeric>

#include "server/memory/memory_budget.h"

namespace tactus {

void MemoryWatch::look() {
  has_served_ = has_served_ || node_.serving();
  peak_data_bytes_ = std::max(peak_data_bytes_, node_.memory().data_bytes());
  const Instant now = host_clock().now();
  if (!schedule_.is_due(now, unaccounted_bytes(), node_.counters().commits)) return;
  trim_heap();
  schedule_.on_trimmed(now, host_clock().now(), unaccounted_bytes());
}

uint64_t MemoryWatch::unaccounted_bytes() const {
  using enum MemoryUse;
  MemoryByUse bytes = node_.memory().by_use();
  if (arena_is_shared_) {
    for (const MemoryUse use : {kRows, kIndexes, kTombstones, kOutcomes, kFree})
      bytes[raw(use)] = 0;
  }
  const uint64_t accounted = std::accumulate(bytes.begin(), bytes.end(), uint64_t{0});
  return std::max(resident_memory().anonymous, accounted) - accounted;
}

}  // namespace tactus
