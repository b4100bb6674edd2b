// The memory that holds a node's rows and indexes, and that its peers can read.
#pragma once

#include <array>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <span>

#include "common/doorbell.h"
#include "common/ids.h"
#include "server/store/racy.h"
#include "server/store/size_class.h"
#include "tactus/result.h"

namespace tactus {

// The word at this offset holds the epoch that the node has entered, for peers to read.
inline constexpr Offset kEpochWordOffset{64};

// Indexes have room for offsets below this.
inline constexpr uint64_t kMaxArenaBytes = uint64_t{1} << 42;

struct ArenaOptions {
  uint64_t limit_bytes = 0;
  bool shared = false;  // Backed by a file descriptor that other processes can map.

  // Addresses beyond the limit, for Budget::kHeadroom and for free blocks of sizes that are no
  // longer wanted. Zero for the limit again and 128 MiB, which costs nothing unless it is pinned.
  uint64_t headroom_bytes = 0;
};

// How an allocation treats the limit.
enum class Budget {
  kLimited,   // Fails at the limit: for a write that can still be refused.
  kHeadroom,  // May pass it: for a write that has been decided, or recovery.
};

// Thread-safe. Addresses stay mapped for the arena's life, and keep their kind and size unless they
// held a value, whose readers validate by its row. Lists of free blocks are kept outside it, so a
// free block holds what its last user left there.
class Arena {
 public:
  static Result<std::unique_ptr<Arena>> create(const ArenaOptions& options);
  ~Arena();

  char* base() const { return base_; }
  uint64_t size() const { return size_; }  // Of the mapping: the limit and its headroom.
  int fd() const { return fd_; }           // Negative unless shared.
  uint64_t limit_bytes() const { return limit_bytes_; }

  // Live blocks, and the few that allocators have cached.
  uint64_t used_bytes() const { return used_bytes_.load(std::memory_order_relaxed); }

  // Also once the headroom is nearly gone, which free blocks of the wrong sizes can bring about.
  bool at_limit() const {
    return used_bytes() >= limit_bytes_ || size_ - carved_bytes() < (size_ - limit_bytes_) / 8;
  }

  // All that has ever been handed out, free or not, lies below this offset.
  uint64_t carved_bytes() const { return carved_bytes_.load(std::memory_order_relaxed); }

  template <typename T>
  T* at(Offset offset) const {
    return reinterpret_cast<T*>(base_ + raw(offset));
  }
  Offset offset_of(const void* address) const {
    return static_cast<Offset>(static_cast<const char*>(address) - base_);
  }
  std::atomic<uint64_t>& epoch_word() const { return *at<std::atomic<uint64_t>>(kEpochWordOffset); }

  // A number, never zero, by which an index can tell its own nodes from reused ones.
  uint32_t new_owner() { return owners_.fetch_add(1, std::memory_order_relaxed) + 1; }

  // Faults in some pages ahead of the allocators, and says whether there were any. Optional, for a
  // background thread that sleeps on prefault_bell().
  bool prefault();
  Doorbell& prefault_bell() { return prefault_bell_; }

 private:
  friend class Allocator;
  struct FreeLists;
  struct Prefaulter;

  Arena(uint64_t limit_bytes, uint64_t size);
  Result<> map(bool shared);

  // Puts some blocks at the front of `out`, the one to use first last, and returns how many.
  size_t take(SizeClass size_class, Budget budget, std::span<Offset> out);
  size_t carve(SizeClass size_class, Budget budget, std::span<Offset> out);
  size_t reuse(SizeClass size_class, std::span<Offset> out);
  void dissolve_free_values();
  void give_back(SizeClass size_class, std::span<const Offset> blocks);

  char* base_ = nullptr;
  uint64_t size_;
  uint64_t limit_bytes_;
  int fd_ = -1;
  std::unique_ptr<FreeLists> free_lists_;
  std::unique_ptr<Prefaulter> prefaulter_;

  alignas(kCacheLineBytes) std::atomic<uint64_t> used_bytes_ = 0;
  std::atomic<uint64_t> carved_bytes_;
  std::atomic<uint64_t> ring_beyond_ = 0;  // Carving past this offset rings the bell.
  std::atomic<uint32_t> owners_ = 0;
  Doorbell prefault_bell_;
};

// One thread's cache of free blocks. A block may be freed through any allocator of its arena.
class Allocator {
 public:
  explicit Allocator(Arena& arena) : arena_(arena) {}
  Allocator(const Allocator&) = delete;
  Allocator& operator=(const Allocator&) = delete;
  ~Allocator();  // Hands its blocks back.

  Arena& arena() const { return arena_; }

  // Offset{} if there is no memory. A block that has never been used is all zeros.
  Offset allocate(SizeClass size_class, Budget budget) {
    Cache& cache = caches_[raw(size_class)];
    if (cache.count == 0) [[unlikely]] {
      return refill_and_allocate(size_class, budget);
    }
    if (--cache.count != 0) {
      // The next block is about to be written, and the first lock after that would wait for it.
      prefetch_bytes(arena_.at<char>(cache.blocks[cache.count - 1]),
                     std::min<size_t>(bytes_of(size_class), kTreeNodeBytes));
    }
    return cache.blocks[cache.count];
  }

  void free(SizeClass size_class, Offset block) {
    Cache& cache = caches_[raw(size_class)];
    if (cache.count == cache.capacity) [[unlikely]] {
      return spill_and_free(size_class, block);
    }
    cache.blocks[cache.count++] = block;
  }

 private:
  struct Cache {
    std::unique_ptr<Offset[]> blocks;
    uint32_t count = 0;
    uint32_t capacity = 0;  // Two batches; zero until it is used, and for large blocks.
  };

  Cache& open_cache(SizeClass size_class);
  Offset refill_and_allocate(SizeClass size_class, Budget budget);
  void spill_and_free(SizeClass size_class, Offset block);

  Arena& arena_;
  std::array<Cache, kSizeClasses> caches_;
};

}  // namespace tactus
