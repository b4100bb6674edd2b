// All the indexes of a node.
#pragma once

#include <deque>
#include <map>
#include <memory>
#include <mutex>
#include <utility>
#include <vector>

#include "server/store/index.h"

namespace tactus {

// A table's number says how it is indexed, so that a write can be applied without the catalogue.
constexpr TableId make_table_id(uint32_t serial, IndexKind kind) {
  return TableId{serial << 1 | raw(kind)};
}
constexpr IndexKind index_kind_of(TableId table) { return static_cast<IndexKind>(raw(table) & 1); }

struct StoredIndex {
  TableId table{};
  PartitionId partition{};
  std::shared_ptr<Index>
      index;  // While anybody holds this, retire_if_empty() leaves the index alone.
};

// Thread-safe, except where noted.
class Store {
 public:
  // Destroying the store does not free its rows; their memory is released with the arena.
  explicit Store(Arena& arena) : arena_(arena) {}

  Arena& arena() const { return arena_; }

  // Returns the index, which is created empty on first use and lives until it is discarded. This
  // takes a mutex, so a hot path uses IndexCache instead.
  std::shared_ptr<Index> share(TableId table, PartitionId partition);

  // For a caller that knows that the table is not being dropped.
  Index& index(TableId table, PartitionId partition) { return *share(table, partition); }

  // In order of table, then partition.
  std::vector<StoredIndex> indexes() const;

  // Removes the partition's indexes at once, and leaves their memory to free_discarded(). No thread
  // may use those indexes again, so each must have cleared its IndexCache.
  void discard_partition(PartitionId partition);

  // Discards an index of a dropped table, while other threads run, if it has no rows and nobody
  // holds it. Returns whether it is gone. If it was held, every IndexCache becomes stale, so a
  // later call can succeed.
  bool retire_if_empty(TableId table, PartitionId partition);

  // These grow when an index is made, and when the caches should let go of theirs.
  uint64_t indexes_made() const { return indexes_made_.load(std::memory_order_relaxed); }
  uint64_t cache_generation() const { return cache_generation_.load(std::memory_order_relaxed); }

  // What the indexes take outside the arena.
  uint64_t heap_bytes() const { return heap_bytes_.load(std::memory_order_relaxed); }

  // What moving rows into slots that fit would save. Writers keep this estimate up, and each pass
  // of compaction corrects it.
  void add_misfit_bytes(int64_t bytes) {
    misfit_bytes_.fetch_add(bytes, std::memory_order_relaxed);
  }
  int64_t misfit_estimate() const { return misfit_bytes_.load(std::memory_order_relaxed); }
  uint64_t misfit_bytes() const { return std::max<int64_t>(misfit_estimate(), 0); }

  // Frees some rows and nodes of discarded indexes, and returns whether there were any. Only one
  // thread may call it.
  bool free_discarded(Allocator& allocator);

 private:
  using Indexes = std::map<std::pair<TableId, PartitionId>, std::shared_ptr<Index>>;

  Indexes::iterator discard(Indexes::iterator entry);

  Arena& arena_;
  mutable std::mutex mutex_;
  Indexes indexes_;
  std::vector<std::shared_ptr<Index>> discarded_;
  std::atomic<uint64_t> indexes_made_ = 0;
  std::atomic<uint64_t> cache_generation_ = 0;
  std::atomic<uint64_t> heap_bytes_ = 0;
  std::atomic<int64_t> misfit_bytes_ = 0;
  std::atomic<bool> any_discarded_ = false;  // Lets an idle poll skip the mutex.
  std::shared_ptr<Index> dismantling_;       // Belongs to free_discarded().
};

// One thread's lock-free lookup of a store's indexes, with that thread's IndexHint for each.
class IndexCache {
 public:
  struct Entry {
    std::shared_ptr<Index> index;
    IndexHint hint;
  };

  explicit IndexCache(Store& store);

  // The results last until clear(), or until the second refresh().
  Entry& get(TableId table, PartitionId partition) {
    const Slot& slot = slot_for(name_of(table, partition));
    return slot.entry != nullptr ? *slot.entry : add(table, partition);
  }
  Index* index(TableId table, PartitionId partition) {
    const Slot& slot = slot_for(name_of(table, partition));
    return slot.entry != nullptr ? slot.index : add(table, partition).index.get();
  }
  void clear();

  // Starts afresh if the store is waiting for a dropped table's indexes, and returns whether it
  // did. A fiber that has only stepped aside may still use an entry, so they are let go one call
  // later.
  bool refresh();

 private:
  struct Slot {
    uint64_t name = 0;
    Entry* entry = nullptr;
    Index* index = nullptr;  // A copy of entry->index, which saves reading another cache line.
  };

  static uint64_t name_of(TableId table, PartitionId partition) {
    return uint64_t{raw(table)} << 16 | raw(partition);
  }

  // The slot that has this name, or the empty one where it belongs.
  Slot& slot_for(uint64_t name) {
    for (size_t place = name * 0x9e3779b97f4a7c15 >> 40;; ++place) {
      Slot& slot = slots_[place & (slots_.size() - 1)];
      if (slot.name == name || slot.entry == nullptr) return slot;
    }
  }
  Entry& add(TableId table, PartitionId partition);

  Store& store_;
  std::vector<Slot> slots_;  // Its size is a power of two, and it is at most a quarter full.
  std::deque<Entry> entries_;
  std::deque<Entry> former_entries_;
  uint64_t generation_ = 0;
};

}  // namespace tactus
