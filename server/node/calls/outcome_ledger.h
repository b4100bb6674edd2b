// What one worker knows of the outcomes in its partitions: their size, and which have expired
// early.
#pragma once

#include <algorithm>
#include <cstdint>
#include <limits>
#include <map>
#include <vector>

#include "common/ids.h"
#include "common/random.h"

namespace tactus {

// For the worker's thread. Each view starts a new one.
class OutcomeLedger {
 public:
  // Names the row of a client's slot.
  struct Row {
    uint64_t client = 0;
    uint64_t key_hash = 0;
  };

  OutcomeLedger() = default;
  // `filter_size` is at least one.
  OutcomeLedger(int64_t budget_bytes, size_t filter_size)
      : budget_bytes_(budget_bytes), filter_size_(filter_size) {}

  // Calls add what they record, and expiry corrects the sum each time that it walks the rows.
  int64_t bytes() const { return bytes_; }
  void add(int64_t bytes) { bytes_ += bytes; }

  // Expiry starts at three quarters of the budget, and aims to leave half. If the whole budget is
  // used all the same, the worker starts no call until expiry has caught up.
  int64_t budget_bytes() const { return budget_bytes_; }
  bool needs_expiry() const { return bytes_ > budget_bytes_ - budget_bytes_ / 4; }
  bool holds_calls_back() const { return bytes_ > budget_bytes_ && can_expire_; }

  // Expiry itself may be refused for lack of memory. Calls must then run, since only they can free
  // some.
  void set_can_expire(bool can) { can_expire_ = can; }

  // Early expiry raises a partition's floor to a moment ago, and the floor alone would refuse every
  // call that has waited longer than that. So the ledger narrows down whose outcomes were deleted.
  // Before one is deleted, expiry calls note_floor() and then note_expired().

  // The first `stored` of a view counts, and so does the highest `timed`: any outcome up to those
  // epochs may be gone.
  void note_floor(PartitionId partition, Epoch stored, Epoch timed) {
    Epoch& floor = floors_.try_emplace(partition, stored).first->second;
    floor = std::max(floor, timed);
  }

  void note_expired(PartitionId partition, Row row, Epoch written) {
    if (written <= floors_.at(partition)) return;
    expired_.resize(filter_size_);
    for (const uint64_t hash : {mix(row.client), row.key_hash}) {
      Epoch& latest = expired_[hash % filter_size_];
      latest = std::max(latest, written);
    }
  }

  // An epoch after which no deleted outcome of this row was written, given the stored floor.
  Epoch floor_for(PartitionId partition, Row row, Epoch stored) const {
    const auto floor = floors_.find(partition);
    if (floor == floors_.end()) return stored;
    const Epoch early = expired_.empty() ? Epoch{}
                                         : std::min(expired_[mix(row.client) % filter_size_],
                                                    expired_[row.key_hash % filter_size_]);
    return std::min(stored, std::max(floor->second, early));
  }

 private:
  int64_t budget_bytes_ = std::numeric_limits<int64_t>::max();
  int64_t bytes_ = 0;
  bool can_expire_ = true;
  std::map<PartitionId, Epoch> floors_;
  // Like a Bloom filter: the latest epoch of an outcome that expired early, under the hashes of its
  // client and of its key. A collision can only make an answer too high, which is safe.
  size_t filter_size_ = 1;
  std::vector<Epoch> expired_;
};

}  // namespace tactus
