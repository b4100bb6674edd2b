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
#include "server/store/address_ranges.h"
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

  // How far Budget::kHeadroom may pass the limit.
  uint64_t headroom_bytes = uint64_t{8} << 20;

  // If set, the arena has just this many addresses, and never gives memory back, as when a NIC has
  // pinned it. Otherwise it has many times the limit, which cost nothing until they are touched.
  uint64_t pinned_bytes = 0;

  // The least size of a span. A simulation's is small, so that its few rows fill several.
  uint64_t span_bytes = uint64_t{64} << 10;
};

// How an allocation treats the limit.
enum class Budget {
  kLimited,    // Fails at the limit: for growth that can wait, such as a hash table's.
  kHeadroom,   // Fails at the end of the headroom: for a write that can still be refused.
  kUnlimited,  // Fails only if the addresses run out: for a write that has been decided.
};

// Thread-safe. It hands out blocks from spans of one size class each (see span_heap.h), and gives
// the memory of empty spans back to the system.
//
// An address stays mapped for the arena's life, so a stale pointer is safe to read. It finds a
// block of the same kind and size as before, or zeros. The exception is a value's block, which is
// safe because readers validate a value through its row.
class Arena {
 public:
  static Result<std::unique_ptr<Arena>> create(const ArenaOptions& options);
  ~Arena();

  char* base() const { return base_; }
  uint64_t size() const { return size_; }  // Of the address space.
  int fd() const;                          // Negative unless shared.
  uint64_t limit_bytes() const { return limit_bytes_; }
  bool is_pinned() const { return pinned_; }

  // Live blocks, and the few that allocators have cached.
  uint64_t used_bytes() const { return used_bytes_.load(std::memory_order_relaxed); }

  struct Usage {
    uint64_t index_bytes = 0;      // The part of used_bytes() that is tree nodes and hash buckets.
    uint64_t occupied_bytes = 0;   // The spans that have a live block.
    uint64_t evacuable_bytes = 0;  // The part of those that compaction could empty.
    uint64_t resident_bytes =
        0;  // All spans, and the pages that have been faulted in ahead of them.
    // On a pinned arena: empty memory that can serve only its own class until forget_classes().
    uint64_t class_bound_bytes = 0;
  };
  Usage usage() const;

  // Whether `bytes` more could be allocated in any class, in blocks of up to `largest_block`, and
  // still leave a reserve for decided writes. In practice only a pinned arena runs out.
  bool has_addresses_for(uint64_t bytes, uint64_t largest_block) const;

  template <typename T>
  T* at(Offset offset) const {
    return reinterpret_cast<T*>(base_ + raw(offset));
  }
  Offset offset_of(const void* address) const {
    return static_cast<Offset>(static_cast<const char*>(address) - base_);
  }
  std::atomic<uint64_t>& epoch_word() const { return *at<std::atomic<uint64_t>>(kEpochWordOffset); }

  // Returns a new non-zero number. A B+tree marks its nodes with it, to tell them from nodes that
  // were freed or that another tree has reused.
  uint32_t new_tree_id() { return tree_ids_.fetch_add(1, std::memory_order_relaxed) + 1; }

  // Call this a few times a second, on a thread that may be slow. It gives back the spans that have
  // stayed empty over several calls, and the pages that were faulted in for growth that has not
  // come.
  void trim();

  // Gives back every empty span at once, for when the process needs their memory for something
  // else.
  void release_all_empty();

  // On a pinned arena, lets all empty spans serve any class. Nobody, here or on a peer, may still
  // hold the address of a freed block. Does nothing to any other arena.
  void forget_classes();

  // Between these two, no block is allocated from the chosen spans. There is one evacuation at a
  // time.
  Evacuation begin_evacuation();
  void end_evacuation(const Evacuation& evacuation);

  // Faults in some pages ahead of the allocators, or joins used ones into a huge page, and returns
  // whether it did. Calling it is optional; it is meant for a background thread that sleeps on
  // prefault_bell().
  bool prefault();
  Doorbell& prefault_bell() { return prefault_bell_; }

 private:
  friend class Allocator;
  struct State;

  Arena(const ArenaOptions& options, std::unique_ptr<State> state);

  // Puts free blocks at the front of `out` and returns how many. They are in stack order: the last
  // is to be used first.
  size_t take(SizeClass size_class, Budget budget, std::span<Offset> out);
  size_t take_from_spans(SizeClass size_class, Budget budget, std::span<Offset> out,
                         bool& is_crowded);
  void give_back(SizeClass size_class, std::span<const Offset> blocks);
  bool release_empty(uint64_t periods, uint64_t most_bytes);
  void release_strays();
  void trim_margin();
  uint64_t address_reserve() const;

  const std::unique_ptr<State> state_;
  char* const base_;
  const uint64_t size_;
  const uint64_t limit_bytes_;
  const uint64_t headroom_bytes_;
  const bool pinned_;

  alignas(kCacheLineBytes) std::atomic<uint64_t> used_bytes_ = 0;
  // When the spans pass this offset, prefault_bell_ is rung.
  std::atomic<uint64_t> ring_beyond_ = 0;
  std::atomic<uint32_t> tree_ids_ = 0;
  std::atomic<uint32_t> incarnations_ = 0;
  Doorbell prefault_bell_;
};

// One thread's cache of free blocks. A block may be freed through any allocator of its arena.
class Allocator {
 public:
  // Without `caches`, every block comes straight from the arena and goes straight back.
  explicit Allocator(Arena& arena, bool caches = true) : arena_(arena), may_cache_(caches) {}
  Allocator(const Allocator&) = delete;
  Allocator& operator=(const Allocator&) = delete;
  ~Allocator() { flush(); }

  Arena& arena() const { return arena_; }

  // Returns the cached blocks to the arena, so that their spans can become empty.
  void flush();

  // A number that is not zero, and that the arena does not hand out again until it has handed out
  // four billion more. Released memory forgets everything, so a block cannot keep a count of its
  // own.
  uint32_t new_incarnation() {
    if (++incarnation_ % kIncarnationsPerBatch == 0) [[unlikely]] {
      incarnation_ = arena_.incarnations_.fetch_add(kIncarnationsPerBatch) + 1;
    }
    return incarnation_;
  }

  // Returns a block, or Offset{} if there is no memory. A block holds what its last user left
  // there, or zeros.
  Offset allocate(SizeClass size_class, Budget budget) {
    Cache& cache = caches_[raw(size_class)];
    if (cache.count == 0) [[unlikely]] {
      return refill_and_allocate(size_class, budget);
    }
    if (--cache.count != 0) {
      // Prefetch the block that the next allocation returns. Otherwise writing it would miss the
      // CPU cache, and the next locked instruction would wait for that write.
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
  static constexpr uint32_t kIncarnationsPerBatch = 1024;

  struct Cache {
    std::unique_ptr<Offset[]> blocks;
    uint32_t count = 0;
    // Two batches. It is zero before the first use, and for classes that are not cached.
    uint32_t capacity = 0;
  };

  Cache& open_cache(SizeClass size_class);
  Offset refill_and_allocate(SizeClass size_class, Budget budget);
  void spill_and_free(SizeClass size_class, Offset block);

  Arena& arena_;
  const bool may_cache_;
  uint32_t incarnation_ = kIncarnationsPerBatch - 1;
  std::array<Cache, kSizeClasses> caches_;
};

}  // namespace tactus
