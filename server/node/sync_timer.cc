#include "server/node/sync_timer.h"

#include <algorithm>
#include <numeric>

namespace tactus {
namespace {

constexpr Duration kAllowancePerByte = std::chrono::nanoseconds(50);  // 20 MB a second.

}  // namespace

void SyncTimer::begin(Instant now, uint64_t bytes) {
  const std::lock_guard lock(mutex_);
  counts_from_ = now + kAllowancePerByte * static_cast<int64_t>(bytes);
}

void SyncTimer::end(Instant now) {
  const std::lock_guard lock(mutex_);
  times_[count_++ % times_.size()] = elapsed(now);
  counts_from_ = kNever;
}

SyncTimer::Reading SyncTimer::read(Instant now) const {
  const std::lock_guard lock(mutex_);
  const auto samples = static_cast<int64_t>(std::clamp<size_t>(count_, 1, times_.size()));
  return {std::accumulate(times_.begin(), times_.end(), Duration::zero()) / samples, elapsed(now)};
}

Duration SyncTimer::elapsed(Instant now) const {
  return now > counts_from_ ? now - counts_from_ : Duration::zero();
}

}  // namespace tactus
