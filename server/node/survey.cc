#include "server/node/survey.h"

#include <algorithm>
#include <array>

namespace tactus {
namespace {

constexpr size_t kRowsPerStep = 1024;

// A row that is changing may give sizes of two versions, which is near enough.
uint64_t bytes_taken_by(const Row& row) {
  const size_t slot = row.slot_size.load(std::memory_order_relaxed);
  const size_t value = row.value_size.load(std::memory_order_relaxed);
  const bool is_inline = sizeof(Row) + row.key_size.load(std::memory_order_relaxed) + value <= slot;
  return slot + (is_inline ? 0 : bytes_of(value_class(value)));
}

}  // namespace

Survey::Survey(const Store& store, const Layout& layout)
    : arena_(store.arena()),
      partition_count_(layout.partition_count()),
      unvisited_(store.indexes()) {
  for (const PartitionId partition : layout.partitions()) {
    if (layout[partition].role != Role::kNone) row_bytes_[number_of(partition)] = 0;
  }
  std::erase_if(unvisited_, [this](const StoredIndex& index) {
    return !row_bytes_.contains(number_of(index.partition));
  });
}

bool Survey::step() {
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

PartitionBytes Survey::result() const {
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
