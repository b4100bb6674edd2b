// First-in, first-out queues that stop allocating once they have reached their working size.
#pragma once

#include <cstddef>
#include <cstring>
#include <string_view>
#include <vector>

#include "common/bytes.h"

namespace tactus {

// Empties a buffer, and gives its memory back if a burst made it large.
inline void recycle(Buffer& buffer) {
  constexpr size_t kKeptBytes = size_t{1} << 20;
  if (buffer.capacity() > kKeptBytes) buffer = Buffer();
  buffer.clear();
}

class ByteQueue {
 public:
  size_t size() const { return bytes_.size() - taken_; }
  bool empty() const { return bytes_.empty(); }
  std::string_view front() const { return bytes_.view().substr(taken_); }

  // The caller fills the new bytes before it next uses the queue.
  char* push(size_t count) {
    char* added = bytes_.room(count);
    bytes_.advance_to(added + count);
    return added;
  }

  void pop(size_t count) {
    taken_ += count;
    const size_t left = size();
    if (left > taken_) return;
    if (left == 0) {
      recycle(bytes_);
    } else {
      bytes_.advance_to(write_raw(bytes_.data(), front()));
    }
    taken_ = 0;
  }

 private:
  Buffer bytes_;
  size_t taken_ = 0;
};

template <typename T>
class Fifo {
 public:
  size_t size() const { return items_.size() - taken_; }
  bool empty() const { return items_.empty(); }
  const T& front() const { return items_[taken_]; }

  void push(const T& item) { items_.push_back(item); }

  T pop() {
    const T item = items_[taken_++];
    if (taken_ >= size()) {
      items_.erase(items_.begin(), items_.begin() + static_cast<ptrdiff_t>(taken_));
      taken_ = 0;
    }
    return item;
  }

 private:
  std::vector<T> items_;
  size_t taken_ = 0;
};

}  // namespace tactus
