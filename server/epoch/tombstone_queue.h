// The deleted rows that one thread will take out of their indexes.
#pragma once

#include <deque>

#include "server/store/row.h"

namespace tactus {

// A deleted row, or a placeholder that may never be written. If it is still absent once the horizon
// has reached `epoch`, the garbage collector takes it out of its index.
struct TombstoneRef {
  RowRef ref;
  PartitionId partition{};
  uint16_t bytes = 0;  // What that would free. Zero for a placeholder, which is seldom freed.
  Epoch epoch{};
};

// Oldest first.
class TombstoneQueue {
 public:
  bool has_due(Epoch horizon) const { return !refs_.empty() && refs_.front().epoch <= horizon; }
  size_t size() const { return refs_.size(); }
  uint64_t row_bytes() const { return row_bytes_; }

  void push(const TombstoneRef& tombstone) {
    refs_.push_back(tombstone);
    row_bytes_ += tombstone.bytes;
  }

  TombstoneRef pop() {
    const TombstoneRef oldest = refs_.front();
    refs_.pop_front();
    row_bytes_ -= oldest.bytes;
    return oldest;
  }

  template <typename Predicate>
  void erase_if(Predicate unwanted) {
    for (size_t left = refs_.size(); left > 0; --left) {
      if (const TombstoneRef tombstone = pop(); !unwanted(tombstone)) push(tombstone);
    }
  }

 private:
  std::deque<TombstoneRef> refs_;
  uint64_t row_bytes_ = 0;
};

}  // namespace tactus
