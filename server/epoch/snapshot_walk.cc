#include "server/epoch/snapshot_walk.h"

#include <algorithm>

#include "server/epoch/write_record.h"

namespace tactus {
namespace {

constexpr size_t kWalkRows = 256;
constexpr size_t kMaxRowsPerChunk = 16384;

}  // namespace

std::optional<RowView> RowReader::read(RowRef ref, RowParts parts, Epoch snapshot) {
  std::optional<RowCopy> copy;
  while ((copy = read_row(arena_, ref, parts, copy_.data(), copy_.capacity())) &&
         copy->size() > copy_.capacity()) {
    copy_.room(copy->size());
  }
  if (!copy) return std::nullopt;
  RowView view{copy->stamp,
               {copy_.data(), copy->key_size},
               {copy_.data() + copy->key_size, copy->value_size}};
  if (view.stamp.epoch() > snapshot) {
    view.stamp = history_.read_at(*ref.row, *copy, snapshot, older_);
    view.value = older_.view();
  }
  return view;
}

SnapshotWalk::SnapshotWalk(const Store& store, History& history,
                           std::span<const PartitionId> partitions, Epoch base,
                           LaterRows later_rows)
    : history_(history),
      reader_(store.arena(), history),
      base_(base),
      later_rows_(later_rows),
      indexes_(store.indexes()) {
  std::erase_if(indexes_, [&](const StoredIndex& index) {
    return std::find(partitions.begin(), partitions.end(), index.partition) == partitions.end();
  });
}

void SnapshotWalk::append_chunk(Buffer& out, size_t bytes) {
  const Epoch snapshot = history_.pin_latest(base_);
  const size_t limit = out.size() + bytes;
  for (size_t visited = 0; !done() && out.size() < limit && visited < kMaxRowsPerChunk; ++visited) {
    const StoredIndex& index = indexes_[next_index_];
    if (!found_.empty()) {
      const auto row = reader_.read(found_.back(), RowParts::kKeyAndValue, snapshot);
      found_.pop_back();
      if (!row || !copies(row->stamp)) continue;
      encode_record({.kind = row->stamp.present() ? WriteKind::kPut : WriteKind::kErase,
                     .partition = index.partition,
                     .table = index.table,
                     .key = row->key,
                     .version = row->stamp.version(),
                     .bytes = row->value},
                    Epoch{}, out);
    } else if (cursor_.done) {
      ++next_index_;
      cursor_ = {};
    } else {
      found_.resize(kWalkRows);
      found_.resize(index.index->walk(cursor_, found_));
      std::reverse(found_.begin(), found_.end());  // A B+tree loads fastest in ascending order.
    }
  }
  history_.unpin(snapshot);
}

}  // namespace tactus
