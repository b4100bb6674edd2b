#include "server/epoch/applier.h"

#include <algorithm>
#include <array>

#include "common/log.h"
#include "server/store/short_hash.h"

namespace tactus {
namespace {

bool is_turn_of(const WriteRecord& operation, Stamp row) {
  if (operation.follows != Version{}) return row.version() == operation.follows;
  return row.epoch() < epoch_of(operation.version) &&
         (row.present() || operation.kind == WriteKind::kAdd);
}

}  // namespace

Result<size_t> Applier::apply(std::string_view chunk, Epoch epoch, std::vector<WriteRecord>& early,
                              const Filter& wanted) {
  size_t taken = 0;
  for (Reader in(chunk); !in.empty();) {
    size_t count = 0;
    while (count < group_.size() && !in.empty()) {
      group_[count] = decode_record(in, epoch);
      if (!in.ok()) {
        return Error{ErrorCode::kCorrupt,
                     fmt::format("a write record of epoch {} is damaged", raw(epoch))};
      }
      if (!wanted || wanted(group_[count])) ++count;
    }
    apply_group({group_.data(), count}, early);
    taken += count;
  }
  return taken;
}

Result<void> Applier::finish(std::vector<WriteRecord>& early) {
  std::stable_sort(early.begin(), early.end(),
                   [](const WriteRecord& left, const WriteRecord& right) {
                     return left.version < right.version;
                   });
  for (const WriteRecord& record : early) {
    if (apply_one(record, {record.key, hash_key(record.key)}, {})) continue;
    return Error{ErrorCode::kCorrupt,
                 fmt::format("epoch {} changes key {}, but the write before that one is missing",
                             raw(epoch_of(record.version)), quote(record.key))};
  }
  early.clear();
  return {};
}

// Looks the records' rows up together, so that their cache misses overlap. A B+tree's inserts are
// left out: they mostly follow one another, and then the index's hint is faster than a search.
void Applier::apply_group(std::span<const WriteRecord> records, std::vector<WriteRecord>& early) {
  const auto is_searched = [](const WriteRecord& record) {
    return !record.inserts || index_kind_of(record.table) == IndexKind::kHash;
  };
  size_t count = 0;
  for (const WriteRecord& record : records) {
    if (!is_searched(record)) continue;
    probes_[count++] = {writer_.indexes().index(record.table, record.partition),
                        {record.key, hash_short(record.key)}};
  }
  find_all({probes_.data(), count});
  const Probe* probe = probes_.data();
  for (const WriteRecord& record : records) {
    const Probe unsearched{.key = {record.key}};  // A tree has no use for the hash.
    const Probe& row = is_searched(record) ? *probe++ : unsearched;
    if (!apply_one(record, row.key, row.found)) early.push_back(record);
  }
}

// Returns false if the record is an operation whose turn has not come.
bool Applier::apply_one(const WriteRecord& record, HashedKey key, RowRef ref) {
  std::optional<Stamp> before;
  while (!ref || !(before = latch_row(ref))) {
    ref = writer_
              .ensure_row(record.table, record.partition, key, record.bytes.size(), 0,
                          Budget::kUnlimited)
              .ref;
    if (!ref) out_of_addresses();
  }
  const bool overtaken = before->version() >= record.version;
  if (overtaken || (record.is_operation() && !is_turn_of(record, *before))) {
    end_write(*ref.row, *before);
    return overtaken;
  }
  writer_.write(*ref.row, *before, record, undoable_);
  return true;
}

}  // namespace tactus
