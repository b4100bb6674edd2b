#include "server/txn/lock_word.h"

#include <cmath>

namespace tactus {
namespace {

using std::chrono::microseconds;

constexpr unsigned kEndBits = 40;
constexpr uint64_t kEndMask = (uint64_t{1} << kEndBits) - 1;

// An end wraps around every twelve days, and one that seems this far off is from an earlier round.
// Until then it holds writers off, so this is only a little above the limit of the setting.
constexpr Duration kLongestLease = std::chrono::milliseconds(1500);

// A lease is worth taking if the bound uses at most this share of it.
constexpr int kLeasePerDelta = 4;

Duration parts_per_million(double ppm, Duration of) {
  return Duration(static_cast<int64_t>(std::ceil(ppm * 1e-6 * static_cast<double>(of.count()))));
}

}  // namespace

void ClusterClock::set(std::optional<Estimate> estimate) {
  const std::lock_guard lock(mutex_);
  estimate_ = estimate;
}

std::optional<ClusterTime> ClusterClock::read() const {
  const std::lock_guard lock(mutex_);
  if (!estimate_) return std::nullopt;
  const Instant now = local_.now();
  const Duration age = now - estimate_->at;
  return ClusterTime{
      now.time_since_epoch() + estimate_->offset + parts_per_million(estimate_->drift_ppm, age),
      estimate_->error + parts_per_million(estimate_->wander_ppm, std::chrono::abs(age))};
}

LockWords::LockWords(ViewNumber view, NodeId node, unsigned worker, const ClusterClock& clock,
                     Duration lease)
    : view_(raw(view) & kViewMask),
      owner_(view_ << kViewShift | uint64_t{raw(node)} << 32 | uint64_t{worker} << 24),
      clock_(clock),
      lease_(lease) {}

std::optional<uint64_t> LockWords::new_lease() const {
  const auto time = clock_.read();
  if (!time || time->delta * kLeasePerDelta > lease_) return std::nullopt;
  const auto end =
      static_cast<uint64_t>(std::chrono::floor<microseconds>(time->now + lease_).count());
  return kLeaseBit | view_ << kViewShift | (end & kEndMask);
}

bool LockWords::lease_holds(uint64_t word, ClusterTime time) const {
  const auto left = lease_left(word, time.now);
  return left && *left > time.delta && *left < kLongestLease;
}

bool LockWords::has_lapsed(uint64_t word) const {
  if (word == kFreeRowLock) return false;
  if (is_void(word)) return true;
  if (!is_lease(word)) return false;
  const auto time = clock_.read();
  const auto left = time ? lease_left(word, time->now) : std::nullopt;
  return left && (*left < -time->delta || *left > kLongestLease + time->delta);
}

// Nothing unless the word is a lease of this view.
std::optional<Duration> LockWords::lease_left(uint64_t word, Duration now) const {
  if (!is_lease(word) || word == kFreeRowLock || views_behind(word) != 0) return std::nullopt;
  const auto whole = std::chrono::floor<microseconds>(now);
  const uint64_t ahead = word - static_cast<uint64_t>(whole.count());
  const int64_t signed_ahead = static_cast<int64_t>(ahead << (64 - kEndBits)) >> (64 - kEndBits);
  return microseconds(signed_ahead) - (now - whole);
}

}  // namespace tactus
