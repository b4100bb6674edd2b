#include "server/txn/lock_word.h"

namespace tactus {
namespace {

using std::chrono::microseconds;

constexpr unsigned kEndBits = 40;
constexpr uint64_t kEndMask = (uint64_t{1} << kEndBits) - 1;

// A lease's end wraps around every twelve days, so one that seems further off than this is an old
// one. An old lease that seems nearer holds writers off, so this is only a little above the longest
// setting.
constexpr Duration kLongestLease = std::chrono::milliseconds(1500);

// A lease is worth taking only if it is this many times as long as the clock's error.
constexpr int kLeasePerDelta = 4;

}  // namespace

LockWords::LockWords(ViewNumber view, NodeId node, unsigned worker, const ClusterClock& clock,
                     Chaos* chaos)
    : view_(raw(view) & kViewMask),
      owner_(view_ << kViewShift | uint64_t{raw(node)} << kNodeShift | uint64_t{worker} << 24),
      serial_(kSerialMask - shrinkable(chaos, "txn.lock_serials_before_wrap", kSerialMask)),
      clock_(clock) {}

std::optional<uint64_t> LockWords::new_lease(Duration length) const {
  const auto time = clock_.read();
  if (!time || time->delta * kLeasePerDelta > length) return std::nullopt;
  const auto end =
      static_cast<uint64_t>(std::chrono::floor<microseconds>(time->now + length).count());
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

// The time until the lease ends, which may be negative. Nothing unless it is a lease of this view.
std::optional<Duration> LockWords::lease_left(uint64_t word, Duration now) const {
  if (!is_lease(word) || word == kFreeRowLock || views_behind(word) != 0) return std::nullopt;
  const auto whole = std::chrono::floor<microseconds>(now);
  const uint64_t ahead = word - static_cast<uint64_t>(whole.count());
  const int64_t signed_ahead = static_cast<int64_t>(ahead << (64 - kEndBits)) >> (64 - kEndBits);
  return microseconds(signed_ahead) - (now - whole);
}

}  // namespace tactus
