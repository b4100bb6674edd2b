#include "server/procedure/private_image.h"

#include <fcntl.h>
#include <link.h>
#include <sys/mman.h>
#include <unistd.h>

#include <cerrno>
#include <span>
#include <string>
#include <system_error>
#include <tuple>
#include <vector>

#include "common/file_descriptor.h"
#include "common/log.h"

namespace tactus {
namespace {

struct Library {
  std::string path;
  uintptr_t base = 0;
  std::span<const Elf64_Phdr> segments;
};

std::vector<Library> list_libraries() {
  std::vector<Library> libraries;
  dl_iterate_phdr(
      [](dl_phdr_info* info, size_t /*size*/, void* list) {
        static_cast<std::vector<Library>*>(list)->push_back(
            {info->dlpi_name, info->dlpi_addr, {info->dlpi_phdr, info->dlpi_phnum}});
        return 0;
      },
      &libraries);
  return libraries;
}

uintptr_t page_bytes() { return static_cast<uintptr_t>(sysconf(_SC_PAGESIZE)); }
uintptr_t page_of(uintptr_t address) { return address & ~(page_bytes() - 1); }

// NOLINTNEXTLINE(performance-no-int-to-ptr): the loader gives addresses as numbers.
void* pointer_to(uintptr_t address) { return reinterpret_cast<void*>(address); }

int protection_of(const Elf64_Phdr& segment) {
  return PROT_READ | ((segment.p_flags & PF_W) != 0 ? PROT_WRITE : 0) |
         ((segment.p_flags & PF_X) != 0 ? PROT_EXEC : 0);
}

// Not memcpy(), which AddressSanitizer would stop at the gaps between a library's variables.
[[gnu::no_sanitize_address]] void copy_words(void* to, const void* from, size_t bytes) {
  const auto* const source = static_cast<const volatile uint64_t*>(from);
  for (size_t i = 0; i < bytes / sizeof(uint64_t); ++i) static_cast<uint64_t*>(to)[i] = source[i];
}

// Returns the errno of a failure, after which the pages are as they were.
int replace_pages(uintptr_t start, size_t bytes, int protection) {
  void* const copy =
      mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (copy == MAP_FAILED) return errno;
  copy_words(copy, pointer_to(start), bytes);
  if (mprotect(copy, bytes, protection) == 0 &&
      mremap(copy, bytes, bytes, MREMAP_MAYMOVE | MREMAP_FIXED, pointer_to(start)) != MAP_FAILED) {
    return 0;
  }
  const int cause = errno;
  munmap(copy, bytes);
  return cause;
}

// Maps a page of the file that is never touched. The process's list of mappings then still names
// the file, which is how 'tactus up' tells that it has been replaced.
void keep_file_listed(const Library& library) {
  const FileDescriptor file(open(library.path.c_str(), O_RDONLY | O_CLOEXEC));
  if (file) std::ignore = mmap(nullptr, page_bytes(), PROT_NONE, MAP_PRIVATE, file.get(), 0);
}

Result<void> copy_library(const Library& library) {
  keep_file_listed(library);
  for (const Elf64_Phdr& segment : library.segments) {
    if (segment.p_type != PT_LOAD || segment.p_filesz == 0) continue;
    const uintptr_t start = library.base + segment.p_vaddr;
    const uintptr_t end = page_of(start + segment.p_filesz + page_bytes() - 1);
    const int cause = replace_pages(page_of(start), end - page_of(start), protection_of(segment));
    if (cause == 0) continue;
    return Error{ErrorCode::kIo, fmt::format("cannot copy {} into memory: {}", quote(library.path),
                                             std::generic_category().message(cause))};
  }
  // The loader made these pages of a writable segment read-only once it had relocated them.
  for (const Elf64_Phdr& segment : library.segments) {
    if (segment.p_type != PT_GNU_RELRO) continue;
    const uintptr_t start = library.base + segment.p_vaddr;
    mprotect(pointer_to(page_of(start)), page_of(start + segment.p_memsz) - page_of(start),
             PROT_READ);
  }
  return {};
}

}  // namespace

std::set<uintptr_t> loaded_libraries() {
  std::set<uintptr_t> bases;
  for (const Library& library : list_libraries()) bases.insert(library.base);
  return bases;
}

Result<void> copy_libraries_into_memory(const std::set<uintptr_t>& except) {
  for (const Library& library : list_libraries()) {
    if (!except.contains(library.base)) TACTUS_TRY(copy_library(library));
  }
  return {};
}

}  // namespace tactus
