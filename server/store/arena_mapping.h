// An arena's address space, and the physical memory behind it.
#pragma once

#include <cstdint>
#include <memory>

#include "server/store/address_ranges.h"
#include "tactus/result.h"

namespace tactus {

// Huge pages and prefaulting are only advice: where the kernel refuses them, the first writer takes
// the fault. Not thread-safe.
class ArenaMapping {
 public:
  // Maps `wanted` bytes. If the process's limits forbid that, it maps as many as it can down to
  // `least`. Memory is touched in huge pages from the start if `huge`, and otherwise from the first
  // prefault().
  static Result<std::unique_ptr<ArenaMapping>> create(uint64_t wanted, uint64_t least, bool shared,
                                                      bool huge);
  ~ArenaMapping();

  char* base() const { return base_; }
  uint64_t size() const { return size_; }
  int fd() const { return fd_; }

  // Gives the memory back to the system. The addresses stay mapped, and read as zeros.
  void release(AddressRange range);

  // What the kernel holds for a shared mapping; zero for a private one.
  uint64_t shared_bytes() const;

  // Joins the pages of one huge page again, after a release has broken it up.
  void rejoin(uint64_t start);

  // Everything below this offset has been faulted in, or has been used and released.
  uint64_t populated_bytes() const { return populated_; }

  // Faults in the next huge page.
  void prefault();

  // Gives back the last huge page that was faulted in. Nothing may be using it.
  void undo_prefault();

 private:
  ArenaMapping() = default;

  bool try_map(uint64_t size);
  void drop(AddressRange range) const;
  void fill_huge_page(uint64_t start) const;

  char* base_ = nullptr;
  uint64_t size_ = 0;
  int fd_ = -1;
  bool prefaults_ = false;
  uint64_t populated_ = 0;
  uint64_t small_pages_end_ = 0;  // Below this, the kernel may not make huge pages by itself.
};

}  // namespace tactus
