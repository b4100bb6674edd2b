#include "server/epoch/snapshot_walk.h"

#include <algorithm>
#include <set>

#include "server/epoch/write_record.h"

namespace tactus {
namespace {

constexpr size_t kWalkRows = 256;
constexpr size_t kMaxRowsPerChunk = 16384;

}  // namespace

SnapshotWalk::SnapshotWalk(const Store& store, VersionStore& versions,
                           std::span<const PartitionId> partitions, Epoch base,
                           LaterRows later_rows)
    : versions_(versions),
      reader_(store.arena(), versions),
      base_(base),
      later_rows_(later_rows),
      indexes_(store.indexes()) {
  std::erase_if(indexes_, [&](const StoredIndex& index) {
    return std::find(partitions.begin(), partitions.end(), index.partition) == partitions.end();
  });
}

void SnapshotWalk::append_chunk(Buffer& out, size_t bytes) {
  const Epoch snapshot = versions_.pin_latest(base_);
  const size_t limit = out.size() + bytes;
  for (size_t visited = 0; !done() && out.size() < limit && visited < kMaxRowsPerChunk; ++visited) {
    const StoredIndex& index = indexes_[next_index_];
    if (!found_.empty()) {
      const auto row = reader_.read(found_.back(), RowParts::kKeyAndValue, snapshot);
      found_.pop_back();
      if (!row) {
        repeat_batch(*index.index);
        continue;
      }
      if (!copies(row->stamp)) continue;
      copied_keys_.put_sized(row->key);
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
      batch_start_ = cursor_;
      copied_keys_.clear();
      found_.resize(kWalkRows);
      found_.resize(index.index->walk(cursor_, found_));
      std::reverse(found_.begin(), found_.end());  // A B+tree loads fastest in ascending order.
    }
  }
  versions_.unpin(snapshot);
}

// A row that has been freed may have moved. The rows that are copied already are left out, or a
// batch that takes many chunks might never end.
void SnapshotWalk::repeat_batch(const Index& index) {
  std::set<std::string_view> copied;
  for (Reader in(copied_keys_.view()); !in.empty();) copied.insert(in.sized());
  cursor_ = batch_start_;
  found_.resize(kWalkRows);
  found_.resize(index.walk(cursor_, found_));
  std::string key;
  std::erase_if(found_, [&](RowRef ref) { return copy_key(ref, key) && copied.contains(key); });
  std::reverse(found_.begin(), found_.end());
}

}  // namespace tactus
