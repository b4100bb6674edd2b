// What a row's lock word means.
//
//   free         0
//   write lock   0 | view (23 bits) | node (8) | worker (8) | serial (24)
//   read lease   1 | view (23 bits) | its end, in microseconds of the coordinator's clock (40)
//
// Every transaction of a view ends with it, so a word from an earlier view is void. A node learns
// of a later view only once it is recorded; until then that view's words are simply held.
#pragma once

#include <array>
#include <cstdint>
#include <mutex>
#include <optional>

#include "common/clock.h"
#include "server/store/row.h"

namespace tactus {

// The coordinator's time is within `delta` of `now`.
struct ClusterTime {
  Duration now;
  Duration delta;
};

// The coordinator's clock as a node knows it. Thread-safe.
class ClusterClock {
 public:
  // See ClockEstimate in control.proto.
  struct Estimate {
    Instant at;
    Duration offset{};
    double drift_ppm = 0;
    Duration error{};
    double wander_ppm = 0;
  };

  explicit ClusterClock(const Clock& local) : local_(local) {}

  void set(std::optional<Estimate> estimate);

  // From a fresh reading of the local clock. Nothing while there is no bound.
  std::optional<ClusterTime> read() const;

 private:
  const Clock& local_;
  mutable std::mutex mutex_;
  std::optional<Estimate> estimate_;
};

// For one worker in one view.
class LockWords {
 public:
  LockWords(ViewNumber view, NodeId node, unsigned worker, const ClusterClock& clock,
            Duration lease);

  // A write lock that no running transaction has, for a moment's use.
  uint64_t next_lock() {
    ++serial_;
    while (serial_ % kBlockSerials == 0 && users_of(serial_) != 0) serial_ += kBlockSerials;
    return owner_ | (serial_ & kSerialMask);
  }

  // Likewise, but it stays the caller's until that passes it here again. The first time, pass 0.
  uint64_t replace_lock(uint64_t last) {
    if (last != 0) --users_of(last);
    const uint64_t lock = next_lock();
    ++users_of(lock);
    return lock;
  }

  // Whether a transaction other than `mine` may be changing the row.
  bool is_locked(uint64_t word, uint64_t mine) const {
    return word != 0 && word != mine &&
           (word == kFreeRowLock || (!is_lease(word) && !is_void(word)));
  }

  // Whether the word may be replaced.
  bool is_free(uint64_t word) const { return word == 0 || has_lapsed(word); }

  // A lease from now; nothing if the clock's bound is too wide to rely on one.
  std::optional<uint64_t> new_lease() const;

  // Whether the word is a lease that surely has not ended at `time`.
  bool lease_holds(uint64_t word, ClusterTime time) const;
  std::optional<ClusterTime> time() const { return clock_.read(); }

 private:
  static constexpr uint64_t kLeaseBit = uint64_t{1} << 63;
  static constexpr unsigned kViewShift = 40;
  static constexpr uint64_t kViewMask = (uint64_t{1} << 23) - 1;
  static constexpr uint64_t kSerialMask = (uint64_t{1} << 24) - 1;
  // Serials wrap within a minute, and then pass over the blocks that runs are still using. There
  // are more blocks than a worker has fibers.
  static constexpr uint64_t kBlockSerials = 4096;

  uint16_t& users_of(uint64_t serial) { return users_[(serial & kSerialMask) / kBlockSerials]; }
  static bool is_lease(uint64_t word) { return (word & kLeaseBit) != 0; }
  uint64_t views_behind(uint64_t word) const { return (view_ - (word >> kViewShift)) & kViewMask; }
  bool is_void(uint64_t word) const { return views_behind(word) - 1 < kViewMask / 2; }
  bool has_lapsed(uint64_t word) const;
  std::optional<Duration> lease_left(uint64_t word, Duration now) const;

  uint64_t view_;
  uint64_t owner_;
  uint64_t serial_ = 0;
  const ClusterClock& clock_;
  Duration lease_;
  std::array<uint16_t, (kSerialMask + 1) / kBlockSerials> users_{};
};

}  // namespace tactus
