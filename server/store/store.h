// All the indexes of a node.
#pragma once

#include <memory>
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
  explicit Store(Arena& arena);

  Arena& arena() const;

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
  Entry& get(TableId table, PartitionId partition);
  void clear();
};

}  // namespace tactus
