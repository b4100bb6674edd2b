// Where a key lives. Clients and nodes must agree on it, and stored data depends on it.
#pragma once

#include <cstdint>
#include <optional>
#include <string_view>

#include "common/ids.h"
#include "tactus/table.h"

namespace tactus {

// XXH3, 64 bits, no seed.
uint64_t hash_key(std::string_view key);

// Returns the partition of the rows with this prefix. Consecutive big-endian numbers go to
// consecutive partitions, so that even a few tenants or warehouses spread evenly.
PartitionId partition_of_prefix(std::string_view prefix, unsigned partitions);

// Returns the partition of a key. `hash` is hash_key(key): its top 32 bits pick the partition, and
// hash tables use the other bits.
inline PartitionId partition_of(const TableOptions& table, std::string_view key, uint64_t hash,
                                unsigned partitions) {
  if (table.partitioning == Partitioning::kByKey) {
    return static_cast<PartitionId>(((hash >> 32) * partitions) >> 32);
  }
  if (table.partitioning == Partitioning::kEverywhere) return kEverywhere;
  return partition_of_prefix(key.substr(0, table.prefix_bytes), partitions);
}

// The partition that holds the whole range, if the table's partitioning ensures that one does.
std::optional<PartitionId> sole_partition_of(const TableOptions& table, const Range& range,
                                             unsigned partitions);

}  // namespace tactus
