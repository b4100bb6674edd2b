// What a row's lock word means.
//
//   free         0
//   write lock   0 | view (23 bits) | node (8) | worker (8) | serial (24)
//   read lease   1 | view (23 bits) | its end, in microseconds of the coordinator's clock (40)
//
// Every transaction of a view ends with that view, so a word from an earlier view is void. A word
// from a later view counts as held: a node that finds one has been evicted, and must not disturb
// it.
#pragma once

#include <array>
#include <cstdint>
#include <optional>

#include "common/chaos.h"
#include "server/store/row.h"
#include "server/txn/cluster_clock.h"

namespace tactus {

// Makes and interprets lock words, for one worker in one view.
class LockWords {
 public:
  LockWords(ViewNumber view, NodeId node, unsigned worker, const ClusterClock& clock,
            Chaos* chaos = nullptr);

  // A write lock that no running transaction has. It is not reserved, so hold it only briefly.
  uint64_t next_lock() {
    ++serial_;
    while (serial_ % kBlockSerials == 0 && users_of(serial_) != 0) serial_ += kBlockSerials;
    return owner_ | (serial_ & kSerialMask);
  }

  // Gives up the write lock `last`, which is 0 the first time, and reserves a new one for the
  // caller.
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

  // Whether the word is a write lock that a transaction of this node has in this view.
  bool is_write_lock_of(NodeId node, uint64_t word) const {
    return word >> kNodeShift == (view_ << (kViewShift - kNodeShift) | raw(node));
  }

  // A lease that ends `length` from now. Nothing if the clock's error is too large to rely on one.
  std::optional<uint64_t> new_lease(Duration length) const;

  // Whether the word is a lease that surely has not ended at `time`.
  bool lease_holds(uint64_t word, ClusterTime time) const;
  std::optional<ClusterTime> time() const { return clock_.read(); }

 private:
  static constexpr uint64_t kLeaseBit = uint64_t{1} << 63;
  static constexpr unsigned kViewShift = 40;
  static constexpr unsigned kNodeShift = 32;
  static constexpr uint64_t kViewMask = (uint64_t{1} << 23) - 1;
  static constexpr uint64_t kSerialMask = (uint64_t{1} << 24) - 1;
  // Serials can wrap within a minute, while a long run still has its own. So they are handed out in
  // blocks, and a block with a reserved serial is skipped. There are more blocks than fibers.
  static constexpr uint64_t kBlockSerials = 4096;

  uint16_t& users_of(uint64_t serial) { return users_[(serial & kSerialMask) / kBlockSerials]; }
  static bool is_lease(uint64_t word) { return (word & kLeaseBit) != 0; }
  uint64_t views_behind(uint64_t word) const { return (view_ - (word >> kViewShift)) & kViewMask; }
  bool is_void(uint64_t word) const { return views_behind(word) - 1 < kViewMask / 2; }
  bool has_lapsed(uint64_t word) const;
  std::optional<Duration> lease_left(uint64_t word, Duration now) const;

  uint64_t view_;
  uint64_t owner_;
  uint64_t serial_;
  const ClusterClock& clock_;

  std::array<uint16_t, (kSerialMask + 1) / kBlockSerials> users_{};
};

}  // namespace tactus
