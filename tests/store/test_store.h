// A store and one thread's use of it, for tests.
#pragma once

#include <array>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "common/routing.h"
#include "server/store/row_access.h"
#include "server/store/store.h"

namespace tactus {

inline constexpr uint64_t kTestLimitBytes = uint64_t{64} << 20;

inline std::unique_ptr<Arena> make_arena(uint64_t limit_bytes = kTestLimitBytes) {
  return Arena::create({.limit_bytes = limit_bytes}).value();
}

inline HashedKey hashed(std::string_view key) { return {key, hash_key(key)}; }

// Sorts as the number does.
inline std::string number_key(uint64_t number) {
  number = __builtin_bswap64(number);
  return {reinterpret_cast<const char*>(&number), sizeof number};
}

// Nothing if the row has been freed.
inline std::optional<std::string> read_parts(const Arena& arena, RowRef ref, RowParts parts) {
  std::string bytes;
  for (;;) {
    const std::optional<RowCopy> copy = read_row(arena, ref, parts, bytes.data(), bytes.size());
    if (!copy) return std::nullopt;
    const bool copied = copy->size() <= bytes.size();
    bytes.resize(copy->size());
    if (copied) return bytes;
  }
}

// One thread's handle on one index.
struct IndexUser {
  IndexUser(Store& store, IndexKind kind, uint32_t serial = 1, PartitionId partition = {})
      : arena(store.arena()),
        table(make_table_id(serial, kind)),
        index(store.index(table, partition)),
        allocator(arena) {}

  RowRef find(std::string_view key) { return index.find(hashed(key), hint); }

  // The key's row, which has this value if it is new. Null if there is no memory.
  RowRef insert(std::string_view key, std::string_view value = {},
                Budget budget = Budget::kLimited) {
    Row* fresh = make_row(allocator, budget, table, key, value.size(), 0);
    if (fresh == nullptr) return {};
    RowRef ref;
    if (write({fresh, fresh->incarnation}, value, budget)) {
      ref = index.insert(hashed(key), *fresh, allocator, budget, hint);
    }
    if (ref.row != fresh) free_row(allocator, *fresh);
    return ref;
  }

  // False if there is no memory.
  bool write(RowRef ref, std::string_view value, Budget budget = Budget::kLimited) {
    const Stamp stamp = latch_row(ref).value();
    const std::optional<Offset> block = reserve_value(allocator, budget, *ref.row, value.size());
    if (block) write_value(allocator, *ref.row, value, *block);
    end_write(*ref.row, block ? Stamp(next(stamp.version()), true) : stamp);
    return block.has_value();
  }

  void erase(RowRef ref) {
    index.erase(*ref.row, allocator);
    free_row(allocator, *ref.row);
  }

  std::vector<RowRef> scan(const Range& range, size_t room) {
    std::vector<RowRef> rows(room);
    rows.resize(index.scan(range, rows, hint));
    return rows;
  }

  std::vector<RowRef> walk(WalkCursor& cursor) const {
    std::vector<RowRef> rows(256);
    rows.resize(index.walk(cursor, rows));
    return rows;
  }

  Arena& arena;
  TableId table;
  Index& index;
  Allocator allocator;
  IndexHint hint;
};

}  // namespace tactus
