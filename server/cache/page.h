// What a primary and a node that caches its rows both know of a page.
#pragma once

#include <cstdint>

#include "common/clock.h"
#include "common/random.h"
#include "server/txn/access.h"

namespace tactus {

// A page is the rows that shared a hash bucket or a B+tree leaf when one of them was first asked
// for. It keeps them through later splits, so that a row is in one page only.
inline constexpr size_t kMaxPageRows = 64;

// Names a row by its key's hash. It travels between nodes as its bytes.
struct RowName {
  enum class Scope : uint8_t { kWholePage = 1, kRow = 2 };

  static RowName of(TableId table, PartitionId partition, uint64_t key_hash) {
    return {table, partition, Scope::kRow, key_hash};
  }

  // Takes a row's place in the recall of a page that its primary is forgetting.
  static RowName of_whole_page(TableId table, PartitionId partition) {
    return {table, partition, Scope::kWholePage};
  }

  bool is_row() const { return scope == Scope::kRow; }

  struct Hash {
    size_t operator()(const RowName& name) const {
      return mix(name.key_hash ^ (uint64_t{raw(name.table)} << 32 | raw(name.partition)));
    }
  };

  friend bool operator==(const RowName&, const RowName&) = default;

  TableId table{};
  PartitionId partition{};
  Scope scope = Scope::kRow;
  uint64_t key_hash = 0;
};

// A bit for each of a page's rows, by its position in the page.
using RowMask = uint64_t;

struct PageVersion {
  uint64_t page = 0;  // No other page of the view has this number, and none has zero.
  uint64_t version = 0;
};

// A lent page is this, and then for each row a RowState and its sized key and value.
struct PageHeader {
  PageVersion copy;
  uint64_t generation = 0;  // Of the lease under which its lock is retained.
};

// What a node notes just before it asks for pages, to judge the answers by.
struct PageRequest {
  uint64_t recalls_heard = 0;
  Instant sent;
};

inline RowName row_name_of(const Access& access) {
  return RowName::of(access.table, access.partition, access.key.hash);
}

}  // namespace tactus
