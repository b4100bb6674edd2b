// Blocks of memory straight from the system, so that freeing one lowers the node's resident size.
#pragma once

#include <cstddef>
#include <utility>
#include <vector>

namespace tactus {

// An anonymous mapping of whole pages. If the system has none to give, the process ends.
class MappedBlock {
 public:
  explicit MappedBlock(size_t size);
  MappedBlock(MappedBlock&& other) noexcept
      : data_(std::exchange(other.data_, nullptr)), size_(std::exchange(other.size_, 0)) {}
  MappedBlock& operator=(MappedBlock&& other) noexcept {
    std::swap(data_, other.data_);
    std::swap(size_, other.size_);
    return *this;
  }
  ~MappedBlock();

  char* data() const { return data_; }
  size_t size() const { return size_; }

  // Moves the pages to a larger mapping, without copying them.
  void enlarge(size_t size);

 private:
  char* data_;
  size_t size_;
};

// Belongs to one worker. It keeps the blocks that were freed last, so that a stream of medium
// transactions pays no page faults.
class BlockPool {
 public:
  static constexpr size_t kMostSpareBytes = size_t{4} << 20;

  // The block has at least `size` bytes, and little more.
  MappedBlock take(size_t size);
  void give_back(MappedBlock block);

  size_t spare_bytes() const { return spare_bytes_; }

 private:
  std::vector<MappedBlock> spare_;  // The oldest first.
  size_t spare_bytes_ = 0;
};

}  // namespace tactus
