// Address space that the kernel can map with huge pages.
#pragma once

#include <sys/mman.h>

#include <cstdint>

namespace tactus {

inline constexpr uint64_t kHugePageBytes = uint64_t{2} << 20;

// Maps `size` bytes at an address that is a multiple of kHugePageBytes: private memory, or the file
// `fd` shared. The mapping is readable and writable, and reserves no swap. Returns null, with errno
// set, on failure.
inline char* map_aligned(uint64_t size, int fd = -1) {
  constexpr uint64_t kPageBytes = 4096;
  constexpr int kAccess = PROT_READ | PROT_WRITE;
  const uint64_t whole = (size + kPageBytes - 1) / kPageBytes * kPageBytes;
  void* const mapped = mmap(nullptr, whole + kHugePageBytes, kAccess,
                            MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  if (mapped == MAP_FAILED) return nullptr;
  const uint64_t skipped = -reinterpret_cast<uintptr_t>(mapped) % kHugePageBytes;
  char* const start = static_cast<char*>(mapped) + skipped;
  if (skipped != 0) munmap(mapped, skipped);
  munmap(start + whole, kHugePageBytes - skipped);
  if (fd < 0 || mmap(start, size, kAccess, MAP_SHARED | MAP_FIXED | MAP_NORESERVE, fd, 0) == start)
    return start;
  munmap(start, size);
  return nullptr;
}

}  // namespace tactus
