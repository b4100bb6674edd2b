#include "common/routing.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

namespace tactus {
namespace {

// Whether `to` is the least key above all that start with `prefix`. If no such key exists, `to`
// must be empty, which means no bound.
bool ends_prefix(std::string_view prefix, std::string_view to) {
  while (!prefix.empty() && prefix.back() == '\xff') prefix.remove_suffix(1);
  if (prefix.empty()) return to.empty();
  const size_t last = prefix.size() - 1;
  return to.size() == prefix.size() && to.starts_with(prefix.substr(0, last)) &&
         static_cast<unsigned char>(to[last]) == static_cast<unsigned char>(prefix[last]) + 1;
}

}  // namespace

uint64_t hash_key(std::string_view key) { return XXH3_64bits(key.data(), key.size()); }

PartitionId partition_of_prefix(std::string_view prefix, unsigned partitions) {
  if (prefix.empty()) return PartitionId{0};
  const auto last = static_cast<unsigned char>(prefix.back());
  const auto rest = static_cast<uint32_t>(hash_key(prefix.substr(0, prefix.size() - 1)) >> 33);
  return static_cast<PartitionId>((rest + last) % partitions);
}

std::optional<PartitionId> sole_partition_of(const TableOptions& table, const Range& range,
                                             unsigned partitions) {
  if (table.partitioning == Partitioning::kEverywhere) return kEverywhere;
  if (partitions == 1) return PartitionId{0};
  if (table.partitioning == Partitioning::kByKey || range.from.size() < table.prefix_bytes) {
    return std::nullopt;
  }
  const std::string_view prefix = range.from.substr(0, table.prefix_bytes);
  if (!range.to.starts_with(prefix) && !ends_prefix(prefix, range.to)) return std::nullopt;
  return partition_of_prefix(prefix, partitions);
}

}  // namespace tactus
