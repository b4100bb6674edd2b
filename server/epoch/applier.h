// Applies write records by key: on a backup, in a rebuild and in recovery.
#pragma once

#include <array>
#include <functional>
#include <span>
#include <vector>

#include "server/epoch/row_writer.h"
#include "tactus/result.h"

namespace tactus {

// The records of one epoch may come in any order and on several threads, once every earlier epoch
// is applied. A whole value follows the Thomas write rule: it is dropped if the row has a later
// one. An operation that comes before its turn is put aside for finish().
class Applier {
 public:
  using Filter = std::function<bool(const WriteRecord&)>;

  // `undoable` is as in RowWriter::write().
  Applier(RowWriter& writer, bool undoable) : writer_(writer), undoable_(undoable) {}

  // Applies the records that `wanted`, if set, accepts. `early` then points into the chunk. Returns
  // how many records it took.
  Result<size_t> apply(std::string_view chunk, Epoch epoch, std::vector<WriteRecord>& early,
                       const Filter& wanted = nullptr);

  // Applies what was put aside, once all the epoch's chunks have been, and clears it.
  Result<void> finish(std::vector<WriteRecord>& early);

 private:
  void apply_group(std::span<const WriteRecord> records, std::vector<WriteRecord>& early);
  bool apply_one(const WriteRecord& record, HashedKey key, RowRef ref);

  RowWriter& writer_;
  bool undoable_;

  static constexpr size_t kGroup = 64;  // Records whose cache misses overlap.
  std::array<WriteRecord, kGroup> group_;
  std::array<Probe, kGroup> probes_;
};

}  // namespace tactus
