#include "server/txn/scratch.h"

#include <algorithm>

namespace tactus {
namespace {

// A run takes small blocks until it has as much as one large block.
constexpr size_t kSmallBlockBytes = size_t{32} << 10;
constexpr size_t kLargeBlockBytes = size_t{1} << 20;

// A larger allocation gets a block of its own, so that little of a shared block is left unused.
constexpr size_t kMaxSharingBytes = kSmallBlockBytes;

}  // namespace

Scratch::Scratch(BlockPool& pool, size_t first_block_bytes)
    : first_block_bytes_(rounded(first_block_bytes)),
      capacity_(first_block_bytes_),
      first_block_(std::make_unique_for_overwrite<char[]>(first_block_bytes_)),
      pool_(pool) {
  next_ = first_block_.get();
  end_ = next_ + first_block_bytes_;
}

size_t Scratch::growth_for(size_t size) const {
  if (size > kMaxSharingBytes) return size;
  const bool has_many = shared_blocks_.size() >= kLargeBlockBytes / kSmallBlockBytes;
  return has_many ? kLargeBlockBytes : kSmallBlockBytes;
}

char* Scratch::grow_and_take(size_t size) {
  MappedBlock block = pool_.take(growth_for(size));
  capacity_ += block.size();
  if (size > kMaxSharingBytes) return own_blocks_.emplace_back(std::move(block)).data();
  next_ = block.data();
  end_ = next_ + block.size();
  shared_blocks_.push_back(std::move(block));
  return take(size);
}

bool Scratch::has_own_block(const char* memory) const {
  return std::ranges::find(own_blocks_, memory, &MappedBlock::data) != own_blocks_.end();
}

char* Scratch::enlarge(const char* memory, size_t size) {
  MappedBlock& block = *std::ranges::find(own_blocks_, memory, &MappedBlock::data);
  capacity_ -= block.size();
  block.enlarge(size);
  capacity_ += block.size();
  return block.data();
}

// The blocks that were taken first are given back last, since the next run will want those.
void Scratch::give_back_blocks() {
  for (std::vector<MappedBlock>* blocks : {&own_blocks_, &shared_blocks_}) {
    for (; !blocks->empty(); blocks->pop_back()) pool_.give_back(std::move(blocks->back()));
  }
  capacity_ = first_block_bytes_;
  end_ = first_block_.get() + first_block_bytes_;
}

}  // namespace tactus
