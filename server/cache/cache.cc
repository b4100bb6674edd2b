#include "server/cache/cache.h"

namespace tactus {
namespace {

// What a directory usually takes for a row. A node's directories may take as much as its pages.
constexpr size_t kDirectoryBytesPerRow = 128;

}  // namespace

NodeCache::NodeCache(const ClusterSettings& settings, const ClusterView& view,
                     const Clock& node_clock, CacheMetrics& metrics, MemoryBudget& memory)
    : scheme(settings.cache),
      clock(node_clock),
      leases(settings.cache_lease),
      pages(settings, metrics, &memory) {
  size_t primaries = 0;
  for (const PartitionId partition : view.partitions())
    primaries += partition != kEverywhere && view[partition].role == Role::kPrimary ? 1 : 0;
  const size_t bytes = pages.most_bytes() / std::max<size_t>(primaries, 1);
  for (unsigned number = 0; number < view.partition_count(); ++number)
    directories.emplace_back(scheme, static_cast<PartitionId>(number),
                             bytes / kDirectoryBytesPerRow + 1, bytes, &memory);
}

}  // namespace tactus
