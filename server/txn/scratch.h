// Memory that lasts for one run of a transaction.
#pragma once

#include <algorithm>
#include <cstddef>
#include <memory>
#include <utility>
#include <vector>

namespace tactus {

class Scratch {
 public:
  Scratch() { add_block(kFirstBlockBytes); }

  bool fits(size_t size) const { return size <= static_cast<size_t>(end_ - next_); }
  size_t capacity() const { return capacity_; }

  void make_room(size_t size) {
    add_block(std::max(rounded(size), std::min(capacity_, kMaxBlockBytes)));
  }

  // Aligned to 8 bytes. The size fits().
  char* take(size_t size) { return std::exchange(next_, next_ + rounded(size)); }

  // Keeps one block, as large as the last run needed within reason.
  void reset() {
    if (blocks_.size() > 1) {
      const size_t keep = std::min(capacity_, kMaxBlockBytes);
      blocks_.clear();
      capacity_ = 0;
      add_block(keep);
    }
    next_ = blocks_.front().get();
  }

 private:
  static constexpr size_t kFirstBlockBytes = size_t{16} << 10;
  static constexpr size_t kMaxBlockBytes = size_t{1} << 20;

  static size_t rounded(size_t size) { return (size + 7) & ~size_t{7}; }

  [[gnu::noinline]] void add_block(size_t size) {
    next_ = blocks_.emplace_back(std::make_unique_for_overwrite<char[]>(size)).get();
    end_ = next_ + size;
    capacity_ += size;
  }

  std::vector<std::unique_ptr<char[]>> blocks_;
  char* next_ = nullptr;
  char* end_ = nullptr;
  size_t capacity_ = 0;
};

}  // namespace tactus
