#include "server/store/arena_mapping.h"

#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <cstring>
#include <system_error>

#include "common/huge_pages.h"
#include "common/log.h"
#include "server/store/span_heap.h"

namespace tactus {
namespace {

constexpr int kPopulateWrite = 23;  // MADV_POPULATE_WRITE, from Linux 5.14.
constexpr int kCollapse = 25;       // MADV_COLLAPSE, from Linux 6.1.

// Under a limit on address space, the rest is left for the program and for its peers' arenas.
constexpr uint64_t kPartsOfAddressSpace = 8;

constexpr uint64_t round_to_huge_pages(uint64_t bytes) {
  return (bytes + kHugePageBytes - 1) / kHugePageBytes * kHugePageBytes;
}

uint64_t soft_limit(int resource) {
  rlimit limit{};
  return getrlimit(resource, &limit) == 0 ? limit.rlim_cur : RLIM_INFINITY;
}

Error mapping_error(std::string_view step, uint64_t size) {
  const std::string reason = std::generic_category().message(errno);
  return {ErrorCode::kOutOfMemory,
          fmt::format("cannot {} {} MiB for rows: {}; lower memory_limit, or raise the process's "
                      "limits on address space, file size and open files",
                      step, size >> 20, reason)};
}

}  // namespace

Result<std::unique_ptr<ArenaMapping>> ArenaMapping::create(uint64_t wanted, uint64_t least,
                                                           bool shared, bool huge) {
  std::unique_ptr<ArenaMapping> mapping(new ArenaMapping);
  least = round_to_huge_pages(least);
  if (shared) mapping->fd_ = memfd_create("tactus-arena", MFD_CLOEXEC);
  if (shared && mapping->fd_ < 0) return mapping_error("share", least);
  wanted = std::min(wanted, soft_limit(RLIMIT_AS) / kPartsOfAddressSpace);
  if (shared) wanted = std::min(wanted, soft_limit(RLIMIT_FSIZE) / kHugePageBytes * kHugePageBytes);
  for (; !mapping->try_map(std::max(round_to_huge_pages(wanted), least)); wanted /= 2) {
    if (wanted <= least) return mapping_error(shared ? "share" : "map", least);
  }
  madvise(mapping->base_, mapping->size_, huge ? MADV_HUGEPAGE : MADV_NOHUGEPAGE);
  // A core dump would visit every page of the address space, and fault in those of a shared
  // mapping.
  madvise(mapping->base_, mapping->size_, MADV_DONTDUMP);
  return mapping;
}

ArenaMapping::~ArenaMapping() {
  if (base_ != nullptr) munmap(base_, size_);
  if (fd_ >= 0) close(fd_);
}

bool ArenaMapping::try_map(uint64_t size) {
  if (fd_ >= 0 && ftruncate(fd_, static_cast<off_t>(size)) != 0) return false;
  base_ = map_aligned(size, fd_);
  size_ = size;
  return base_ != nullptr;
}

// Where huge pages are allowed, the kernel would in time fill the holes again to make one.
void ArenaMapping::release(AddressRange range) {
  if (range.end() > small_pages_end_) {
    small_pages_end_ = round_to_huge_pages(range.end());
    populated_ = std::max(populated_, small_pages_end_);
    madvise(base_, small_pages_end_, MADV_NOHUGEPAGE);
  }
  drop(range);
}

uint64_t ArenaMapping::shared_bytes() const {
  constexpr uint64_t kBlockBytes = 512;
  struct stat status{};
  return fd_ >= 0 && fstat(fd_, &status) == 0 ? status.st_blocks * kBlockBytes : 0;
}

void ArenaMapping::rejoin(uint64_t start) {
  madvise(base_ + start, kHugePageBytes, MADV_HUGEPAGE);
  fill_huge_page(start);
  madvise(base_ + start, kHugePageBytes, MADV_NOHUGEPAGE);
}

void ArenaMapping::prefault() {
  if (!std::exchange(prefaults_, true))
    madvise(base_ + small_pages_end_, size_ - small_pages_end_, MADV_HUGEPAGE);
  fill_huge_page(populated_);
  populated_ += kHugePageBytes;
}

void ArenaMapping::undo_prefault() {
  populated_ -= kHugePageBytes;
  drop({populated_, kHugePageBytes});
}

// The kernel refuses to drop locked pages, for example under mlockall(). They must still read as
// zeros, because the addresses of a value may next hold a row.
void ArenaMapping::drop(AddressRange range) const {
  if (madvise(base_ + range.start, range.bytes, fd_ >= 0 ? MADV_REMOVE : MADV_DONTNEED) != 0)
    std::memset(base_ + range.start, 0, range.bytes);
}

void ArenaMapping::fill_huge_page(uint64_t start) const {
  char* const page = base_ + start;
  madvise(page, kPageBytes, kPopulateWrite);  // An empty range cannot be collapsed.
  madvise(page, kHugePageBytes, kCollapse);
  madvise(page, kHugePageBytes, kPopulateWrite);
}

}  // namespace tactus
