#include "common/heap.h"

#include <malloc.h>
#include <unistd.h>

#include <algorithm>
#include <fstream>
#include <utility>

namespace tactus {
namespace {

using namespace std::chrono_literals;

constexpr int kMiB = 1 << 20;

// Left alone, glibc raises these to 32 and 64 MiB, and malloc_trim() does not shrink the top of a
// thread's heap. Blocks that hold a value or a page of rows stay below both, and cost no system
// call.
constexpr int kLeastMappedBlock = 4 * kMiB;
constexpr int kMostFreeAtTop = 4 * kMiB;
constexpr int kHeapsForOtherThreads = 4;

constexpr uint64_t kGrowthWorthATrim = uint64_t{16} * kMiB;
constexpr uint64_t kGrowthWorthATrimUnderPressure = uint64_t{2} * kMiB;
constexpr Duration kIntervalUnderPressure = 50ms;
constexpr Duration kQuietTime = 1s;
constexpr Duration kLongestInterval = 5s;
constexpr int kRestPerTrimTime = 100;  // So trimming takes about a hundredth of the time at most.

}  // namespace

ResidentMemory resident_memory() {
  uint64_t mapped = 0, resident = 0, shared = 0;
  if (!(std::ifstream("/proc/self/statm") >> mapped >> resident >> shared)) return {};
  const auto page_bytes = static_cast<uint64_t>(sysconf(_SC_PAGESIZE));
  return {resident * page_bytes, (resident - std::min(shared, resident)) * page_bytes};
}

void tune_heap(unsigned busy_threads) {
  mallopt(M_MMAP_THRESHOLD, kLeastMappedBlock);
  mallopt(M_TRIM_THRESHOLD, kMostFreeAtTop);
  mallopt(M_ARENA_MAX, static_cast<int>(busy_threads) + kHeapsForOtherThreads);
}

void trim_heap() { malloc_trim(0); }

bool TrimSchedule::is_due(Instant now, uint64_t unaccounted, uint64_t work) {
  if (std::exchange(work_, work) != work) {
    last_work_ = now;
    awaits_quiet_ = true;
  }
  least_unaccounted_ = std::min(least_unaccounted_, unaccounted);
  if (now - last_trim_ < rest_) return false;
  return unaccounted >= least_unaccounted_ + kGrowthWorthATrim ||
         (awaits_quiet_ && now - last_work_ >= kQuietTime) || now - last_trim_ >= kLongestInterval;
}

bool TrimSchedule::is_due_under_pressure(Instant now, uint64_t unaccounted) const {
  return unaccounted >= least_unaccounted_ + kGrowthWorthATrimUnderPressure ||
         (is_busy(now) && now - last_trim_ >= kIntervalUnderPressure);
}

bool TrimSchedule::is_busy(Instant now) const { return now - last_work_ < kQuietTime; }

void TrimSchedule::on_trimmed(Instant began, Instant ended, uint64_t unaccounted) {
  last_trim_ = ended;
  rest_ = std::min(kRestPerTrimTime * (ended - began), kLongestInterval);
  least_unaccounted_ = unaccounted;
  if (began - last_work_ >= kQuietTime) awaits_quiet_ = false;
}

}  // namespace tactus
