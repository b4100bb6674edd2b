// The memory that holds a node's rows and indexes, and that its peers can read.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <memory>

#include "common/doorbell.h"
#include "common/ids.h"
#include "tactus/result.h"

namespace tactus {

// The word at this offset holds the epoch that the node has entered, for peers to read.
inline constexpr Offset kEpochWordOffset{64};

struct ArenaOptions {
  uint64_t limit_bytes = 0;
  bool shared = false;  // Backed by a file descriptor that other processes can map.
};

// How an allocation treats the limit.
enum class Budget {
  kLimited,   // Fails at the limit: for a write that can still be refused.
  kHeadroom,  // May pass it: for a write that has been decided, or recovery.
};

// Thread-safe. Addresses stay mapped, and keep their kind and size, for the arena's life.
class Arena {
 public:
  static Result<std::unique_ptr<Arena>> create(const ArenaOptions& options);
  ~Arena();

  char* base() const { return base_; }
  uint64_t size() const;  // Of the mapping: the limit and its headroom.
  int fd() const;         // Negative unless shared.
  uint64_t used_bytes() const;
  bool at_limit() const;

  template <typename T>
  T* at(Offset offset) const {
    return reinterpret_cast<T*>(base_ + raw(offset));
  }
  Offset offset_of(const void* address) const {
    return static_cast<Offset>(static_cast<const char*>(address) - base_);
  }
  std::atomic<uint64_t>& epoch_word() const { return *at<std::atomic<uint64_t>>(kEpochWordOffset); }

  // Faults in some pages ahead of the allocators, and says whether there were any. Optional, for a
  // background thread that sleeps on prefault_bell().
  bool prefault();
  Doorbell& prefault_bell();

 private:
  char* base_ = nullptr;
};

// One thread's cache of free blocks. A block may be freed through any allocator of its arena.
class Allocator {
 public:
  explicit Allocator(Arena& arena);
  ~Allocator();  // Hands its blocks back.
};

}  // namespace tactus
