#include "server/node/daemon/memory_watch.h"

#include <algorithm>
#include <numeric>

#include "server/memory/allowances.h"
#include "server/memory/memory_budget.h"

namespace tactus {
namespace {

using namespace std::chrono_literals;

constexpr Duration kShortestInterval = 4ms;
constexpr Duration kLongestInterval = 100ms;
constexpr uint64_t kFastestGrowthPerMs = 2 * allowance::kMiB;

}  // namespace

Duration MemoryWatch::look() {
  has_served_ = has_served_ || node_.serving();
  peak_data_bytes_ = std::max(peak_data_bytes_, node_.memory().data_bytes());
  const Instant now = host_clock().now();
  const Reading reading = read();
  const uint64_t room = less(allowance::before_pressure(arena_.limit_bytes()), reading.held_bytes);
  if (room == 0) arena_.release_all_empty();
  if (schedule_.is_due(now, reading.unaccounted_bytes, node_.counters().commits) ||
      (room == 0 && schedule_.is_due_under_pressure(now, reading.unaccounted_bytes))) {
    trim_heap();
    schedule_.on_trimmed(now, host_clock().now(), read().unaccounted_bytes);
  }
  // A node that is not serving may be loading its folder.
  if (node_.serving() && !schedule_.is_busy(now)) return kLongestInterval;
  return std::clamp<Duration>(std::chrono::milliseconds(room / kFastestGrowthPerMs),
                              kShortestInterval, kLongestInterval);
}

MemoryWatch::Reading MemoryWatch::read() const {
  using enum MemoryUse;
  const MemoryByUse bytes = node_.memory().by_use();
  uint64_t held = resident_memory().anonymous;
  if (arena_.fd() >= 0) {
    for (const MemoryUse use : {kRows, kIndexes, kTombstones, kOutcomes, kFree})
      held += bytes[raw(use)];
  }
  return {held, less(held, std::accumulate(bytes.begin(), bytes.end(), uint64_t{0}))};
}

}  // namespace tactus
