// What two-phase locking locks, and in which modes.
#pragma once

#include <cstddef>
#include <cstdint>

#include "common/ids.h"
#include "common/random.h"

namespace tactus {

// A set of the rights below. SIX is kShared | kIntendExclusive.
using LockMode = uint8_t;

inline constexpr LockMode kIntendShared = 1;
inline constexpr LockMode kIntendExclusive = 2;
inline constexpr LockMode kShared = 4;
inline constexpr LockMode kExclusive = 8;
// On a B+tree's row: the absent keys between it and the present key before it. These conflict only
// with each other, so an insert does not wait for a reader of the next row.
inline constexpr LockMode kGapShared = 16;
inline constexpr LockMode kGapExclusive = 32;
inline constexpr LockMode kAllRights = 63;

constexpr bool has_any(LockMode mode, LockMode rights) { return (mode & rights) != 0; }

constexpr bool conflicts(LockMode one, LockMode other) {
  const auto bars = [](LockMode left, LockMode right) {
    return (has_any(left, kExclusive) &&
            has_any(right, kIntendShared | kIntendExclusive | kShared | kExclusive)) ||
           (has_any(left, kShared) && has_any(right, kIntendExclusive)) ||
           (has_any(left, kGapExclusive) && has_any(right, kGapShared | kGapExclusive));
  };
  return bars(one, other) || bars(other, one);
}

// Whether the holder of one mode has no need of another on the same name.
constexpr bool covers(LockMode held, LockMode wanted) {
  if (has_any(held, kExclusive)) held |= kShared | kIntendExclusive;
  if (has_any(held, kShared | kIntendExclusive)) held |= kIntendShared;
  if (has_any(held, kGapExclusive)) held |= kGapShared;
  return (wanted & ~held) == 0;
}

constexpr bool is_for_writing(LockMode mode) {
  return has_any(mode, kIntendExclusive | kExclusive | kGapExclusive);
}

enum class LockLevel : uint8_t {
  kPartition,  // Of every table.
  kTable,      // One table's part of a partition.
  kRow,        // A key, present or not.
  kEnd,        // Stands for a row after a B+tree's last.
};

// Keys with one hash share a lock, which costs only a needless wait.
struct LockName {
  static LockName of_partition(PartitionId partition) { return {.partition = partition}; }
  static LockName of_table(TableId table, PartitionId partition) {
    return {table, partition, LockLevel::kTable};
  }
  static LockName of_row(TableId table, PartitionId partition, uint64_t key_hash) {
    return {table, partition, LockLevel::kRow, key_hash};
  }

  struct Hash {
    size_t operator()(const LockName& name) const {
      return mix(name.key_hash ^ (uint64_t{raw(name.table)} << 32 |
                                  uint64_t{raw(name.partition)} << 8 | raw(name.level)));
    }
  };

  friend bool operator==(const LockName&, const LockName&) = default;

  TableId table{};
  PartitionId partition{};
  LockLevel level = LockLevel::kPartition;
  uint64_t key_hash = 0;
};

}  // namespace tactus
