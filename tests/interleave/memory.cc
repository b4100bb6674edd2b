#include "tests/interleave/memory.h"

#include <sys/mman.h>

#include <algorithm>
#include <array>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <new>

#include "common/log.h"

// The linker's --wrap sends the program's calls of NAME to __wrap_NAME, and __real_NAME to libc.
extern "C" void* __real_mmap(void* address, size_t bytes, int access, int flags, int fd, off_t at);
extern "C" int __real_mprotect(void* address, size_t bytes, int access);

namespace tactus::interleave::memory {
namespace {

constexpr size_t kPageBytes = 4096;
constexpr size_t kRegionBytes = size_t{1} << 30;
constexpr size_t kMaxSavedPages = 4096;

struct SavedPage {
  char* page;
  std::array<char, kPageBytes> bytes;
};

char* region = nullptr;
size_t used_bytes = 0;
size_t used_bytes_at_mark = 0;
bool serves_new = false;
std::array<SavedPage, kMaxSavedPages> saved_pages;
size_t saved_count = 0;

bool in_region(const void* address) {
  return region != nullptr && address >= region && address < region + kRegionBytes;
}

void* allocate_for_new(size_t bytes, size_t alignment) {
  bytes = (std::max<size_t>(bytes, 1) + alignment - 1) / alignment * alignment;
  void* const block =
      serves_new ? allocate(bytes, alignment) : std::aligned_alloc(alignment, bytes);
  if (block == nullptr) throw std::bad_alloc();
  return block;
}

void free_for_delete(void* block) {
  if (!in_region(block)) std::free(block);
}

}  // namespace

void* allocate(size_t bytes, size_t alignment) {
  if (region == nullptr) {
    region = static_cast<char*>(__real_mmap(nullptr, kRegionBytes, PROT_READ | PROT_WRITE,
                                            MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0));
    TACTUS_CHECK(region != MAP_FAILED);
  }
  const size_t start = (used_bytes + alignment - 1) / alignment * alignment;
  TACTUS_CHECK(bytes <= kRegionBytes - start);
  used_bytes = start + bytes;
  return region + start;
}

void use_for_new(bool used) { serves_new = used; }

void mark() {
  used_bytes_at_mark = used_bytes;
  TACTUS_CHECK(__real_mprotect(region, kRegionBytes, PROT_READ) == 0);
}

void rewind() {
  used_bytes = used_bytes_at_mark;
  for (size_t i = 0; i < saved_count; ++i) {
    std::memcpy(saved_pages[i].page, saved_pages[i].bytes.data(), kPageBytes);
  }
}

bool save_page(void* address) {
  if (!in_region(address) || saved_count == kMaxSavedPages) return false;
  SavedPage& saved = saved_pages[saved_count++];
  saved.page = static_cast<char*>(address) - reinterpret_cast<uintptr_t>(address) % kPageBytes;
  std::memcpy(saved.bytes.data(), saved.page, kPageBytes);
  return __real_mprotect(saved.page, kPageBytes, PROT_READ | PROT_WRITE) == 0;
}

// Arenas and fibers' stacks. Scenarios map no files.
extern "C" void* __wrap_mmap(void* /*address*/, size_t bytes, int /*access*/, int /*flags*/, int fd,
                             off_t /*at*/) {
  TACTUS_CHECK(fd < 0);
  return allocate(bytes, kPageBytes);
}
extern "C" int __wrap_munmap(void* /*address*/, size_t /*bytes*/) { return 0; }
extern "C" int __wrap_mprotect(void* /*address*/, size_t /*bytes*/, int /*access*/) { return 0; }

}  // namespace tactus::interleave::memory

// The standard library's other forms call these.
void* operator new(size_t bytes) {
  return tactus::interleave::memory::allocate_for_new(bytes, __STDCPP_DEFAULT_NEW_ALIGNMENT__);
}
void* operator new(size_t bytes, std::align_val_t alignment) {
  return tactus::interleave::memory::allocate_for_new(bytes, static_cast<size_t>(alignment));
}
void operator delete(void* block) noexcept { tactus::interleave::memory::free_for_delete(block); }
void operator delete(void* block, size_t /*bytes*/) noexcept { operator delete(block); }
void operator delete(void* block, std::align_val_t /*alignment*/) noexcept {
  operator delete(block);
}
void operator delete(void* block, size_t /*bytes*/, std::align_val_t /*alignment*/) noexcept {
  operator delete(block);
}
