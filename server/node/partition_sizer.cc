#include "server/node/partition_sizer.h"

#include <algorithm>
#include <array>

#include "server/store/compaction.h"

namespace tactus {
namespace {

constexpr size_t kRowsPerStep = 1024;

}  // namespace

PartitionSizer::PartitionSizer(const Store& store, const ClusterView& view)
    : arena_(store.arena()), partition_count_(view.partition_count()), unvisited_(store.indexes()) {
  for (const PartitionId partition : view.partitions()) {
    if (view[partition].role != Role::kNone) row_bytes_[number_of(partition)] = 0;
  }
  std::erase_if(unvisited_, [this](const StoredIndex& index) {
    return !row_bytes_.contains(number_of(index.partition));
  });
}

bool PartitionSizer::step() {
  if (unvisited_.empty()) return false;
  const StoredIndex& index = unvisited_.back();
  uint64_t& bytes = row_bytes_[number_of(index.partition)];
  std::array<RowRef, kRowsPerStep> rows;
  for (const RowRef ref : std::span(rows.data(), index.index->walk(cursor_, rows))) {
    bytes += bytes_taken_by(*ref.row);
  }
  if (cursor_.done) {
    unvisited_.pop_back();
    cursor_ = {};
  }
  return true;
}

PartitionBytes PartitionSizer::result() const {
  uint64_t total = 0;
  for (const auto& [partition, bytes] : row_bytes_) total += bytes;
  const double scale =
      static_cast<double>(arena_.used_bytes()) / static_cast<double>(std::max<uint64_t>(total, 1));
  PartitionBytes shares = row_bytes_;
  for (auto& [partition, bytes] : shares)
    bytes = static_cast<uint64_t>(static_cast<double>(bytes) * scale);
  return shares;
}

}  // namespace tactus
