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
  Index* index = nullptr;
};

// Thread-safe, except where noted.
class Store {
 public:
  // Rows that are still in the store when it is destroyed keep their memory, until the arena goes.
  explicit Store(Arena& arena) : arena_(arena) {}

  Arena& arena() const { return arena_; }

  // Made empty on first use; takes a mutex, so see IndexCache. Lives until it is discarded.
  Index& index(TableId table, PartitionId partition);

  // In order of table, then partition.
  std::vector<StoredIndex> indexes() const;

  // Forget indexes at once, leaving their memory to free_discarded(). No thread may use them again,
  // so each must have cleared its IndexCache.
  void discard_partition(PartitionId partition);
  void discard_table(TableId table);

  // Frees some rows and nodes of discarded indexes, and says whether there were any. One thread.
  bool free_discarded(Allocator& allocator);

 private:
  template <typename Predicate>
  void discard_if(Predicate chosen);

  Arena& arena_;
  mutable std::mutex mutex_;
  std::map<std::pair<TableId, PartitionId>, std::unique_ptr<Index>> indexes_;
  std::vector<std::unique_ptr<Index>> discarded_;
  std::atomic<bool> any_discarded_ = false;  // Lets an idle poll skip the mutex.
  std::unique_ptr<Index> dismantling_;       // Belongs to free_discarded().
};

// One thread's quick way to a store's indexes, with its hint for each.
class IndexCache {
 public:
  struct Entry {
    Index* index = nullptr;
    IndexHint hint;
  };

  explicit IndexCache(Store& store);

  // The reference lasts until clear().
  Entry& get(TableId table, PartitionId partition) {
    const Slot& slot = slot_for(name_of(table, partition));
    return slot.entry != nullptr ? *slot.entry : add(table, partition);
  }
  Index* index(TableId table, PartitionId partition) {
    const Slot& slot = slot_for(name_of(table, partition));
    return slot.entry != nullptr ? slot.index : add(table, partition).index;
  }
  void clear();

 private:
  struct Slot {
    uint64_t name = 0;
    Entry* entry = nullptr;
    Index* index = nullptr;  // The entry's, which is in another cache line.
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
  std::vector<Slot> slots_;  // A power of two, at most a quarter full.
  std::deque<Entry> entries_;
};

}  // namespace tactus
