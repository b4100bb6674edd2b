// Memory that lasts for one run of a transaction.
#pragma once

#include <cstddef>
#include <memory>
#include <utility>
#include <vector>

#include "server/txn/block_pool.h"

namespace tactus {

// It keeps its first block for good, and borrows any others from the worker's pool. All that it
// returns is aligned to 8 bytes.
class Scratch {
 public:
  Scratch(BlockPool& pool, size_t first_block_bytes);

  size_t capacity() const { return capacity_; }

  bool fits(size_t size) const { return size <= static_cast<size_t>(end_ - next_); }

  // The caller has checked that the size fits().
  char* take(size_t size) { return std::exchange(next_, next_ + rounded(size)); }

  // For a size that does not fit: about how much the capacity must grow, and the allocation itself.
  size_t growth_for(size_t size) const;
  char* grow_and_take(size_t size);

  // Whether the allocation has a block to itself. Only then may it be enlarged, which moves it
  // without a copy.
  bool has_own_block(const char* memory) const;
  char* enlarge(const char* memory, size_t size);

  // Frees everything.
  void reset() {
    if (capacity_ != first_block_bytes_) [[unlikely]] {
      give_back_blocks();
    }
    next_ = first_block_.get();
  }

 private:
  static size_t rounded(size_t size) { return (size + 7) & ~size_t{7}; }

  void give_back_blocks();

  char* next_ = nullptr;
  char* end_ = nullptr;
  const size_t first_block_bytes_;
  size_t capacity_;
  std::unique_ptr<char[]> first_block_;
  BlockPool& pool_;
  std::vector<MappedBlock> shared_blocks_;  // Each holds many small allocations.
  std::vector<MappedBlock> own_blocks_;     // Each holds one large one.
};

}  // namespace tactus
