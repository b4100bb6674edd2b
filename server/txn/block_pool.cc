#include "server/txn/block_pool.h"

#include <sys/mman.h>

#include "common/log.h"

namespace tactus {
namespace {

constexpr size_t kPageBytes = 4096;

size_t whole_pages(size_t size) { return (size + kPageBytes - 1) / kPageBytes * kPageBytes; }

char* map(size_t size) {
  void* const data =
      ::mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  TACTUS_CHECK(data != MAP_FAILED);
  return static_cast<char*>(data);
}

}  // namespace

MappedBlock::MappedBlock(size_t size) : data_(map(whole_pages(size))), size_(whole_pages(size)) {}

MappedBlock::~MappedBlock() {
  if (data_ != nullptr) ::munmap(data_, size_);
}

// The new place is mapped first because the sanitizers see mmap() and do not see mremap().
void MappedBlock::enlarge(size_t size) {
  if (size <= size_) return;
  size = whole_pages(size);
  char* const larger = map(size);
  const void* const moved = ::mremap(data_, size_, size, MREMAP_MAYMOVE | MREMAP_FIXED, larger);
  TACTUS_CHECK(moved == larger);
  data_ = larger;
  size_ = size;
}

MappedBlock BlockPool::take(size_t size) {
  size = whole_pages(size);
  for (auto spare = spare_.end(); spare != spare_.begin();) {
    --spare;
    if (spare->size() < size || spare->size() > size + size / 8) continue;
    MappedBlock block = std::move(*spare);
    spare_.erase(spare);
    spare_bytes_ -= block.size();
    return block;
  }
  return MappedBlock(size);
}

void BlockPool::give_back(MappedBlock block) {
  if (block.size() > kMostSpareBytes) return;
  spare_bytes_ += block.size();
  spare_.push_back(std::move(block));
  auto kept = spare_.begin();
  for (; spare_bytes_ > kMostSpareBytes; ++kept) spare_bytes_ -= kept->size();
  spare_.erase(spare_.begin(), kept);
}

}  // namespace tactus
