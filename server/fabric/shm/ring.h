// A stream of bytes from one thread to another, in memory that their processes share.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <string_view>

#include "common/bytes.h"

namespace tactus {

// A zero-filled Ring is an empty one. To avoid lost wake-ups, a side that is about to sleep sets
// its flag and then reads the other's counter, and a side that moves its counter then reads the
// other's flag. All four accesses are sequentially consistent, so at least one side notices.
struct Ring {
  static constexpr size_t kCapacity = size_t{1} << 20;

  alignas(64) std::atomic<uint64_t> written;
  alignas(64) std::atomic<uint64_t> taken;
  alignas(64) std::atomic<bool> reader_asleep;
  std::atomic<bool> writer_asleep;
  alignas(64) std::atomic<bool> closed;  // The writer has left the mesh.
  alignas(64) char bytes[kCapacity];
};

// Clears a flag, and says whether its owner needs waking.
inline bool claim_wake_up(std::atomic<bool>& asleep) {
  return asleep.load() && asleep.exchange(false);
}

class RingWriter {
 public:
  explicit RingWriter(Ring& ring) : ring_(ring) {}

  Ring& ring() const { return ring_; }
  bool is_full() const { return position_ - ring_.taken.load() >= Ring::kCapacity; }

  // Contiguous room for the caller to fill before publish(), or null.
  char* reserve(size_t size) {
    if (contiguous_room(size) < size) return nullptr;
    char* start = ring_.bytes + position_ % Ring::kCapacity;
    position_ += size;
    return start;
  }

  // Copies what fits, and returns its size.
  size_t write_some(std::string_view bytes) {
    const size_t size = std::min(bytes.size(), contiguous_room(bytes.size()));
    write_raw(ring_.bytes + position_ % Ring::kCapacity, bytes.substr(0, size));
    position_ += size;
    return size;
  }

  // Shows the reader what has been written, and says whether there was anything new.
  bool publish() {
    if (published_ == position_) return false;
    ring_.written.store(published_ = position_);
    return true;
  }

  bool has_unpublished() const { return published_ != position_; }

 private:
  // Loads the reader's counter, which costs a cache miss, only if the room last seen is too little.
  size_t contiguous_room(size_t wanted) {
    if (limit_ - position_ < wanted) limit_ = ring_.taken.load() + Ring::kCapacity;
    return std::min(limit_ - position_, Ring::kCapacity - position_ % Ring::kCapacity);
  }

  Ring& ring_;
  uint64_t position_ = 0;
  uint64_t published_ = 0;
  uint64_t limit_ = Ring::kCapacity;
};

class RingReader {
 public:
  explicit RingReader(Ring& ring) : ring_(ring) {}

  Ring& ring() const { return ring_; }

  // The next contiguous bytes, which stay until they are taken.
  std::string_view peek() const {
    const size_t start = position_ % Ring::kCapacity;
    return {ring_.bytes + start,
            std::min(ring_.written.load() - position_, Ring::kCapacity - start)};
  }

  void take(size_t size) { ring_.taken.store(position_ += size); }

 private:
  Ring& ring_;
  uint64_t position_ = 0;
};

}  // namespace tactus
