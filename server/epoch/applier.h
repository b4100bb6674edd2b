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

  // With `undoable`, each row keeps a before-image.
  Applier(RowWriter& writer, bool undoable) : writer_(writer), undoable_(undoable) {}

  // Applies the chunk's records, or only those that `wanted` accepts, and returns how many it took.
  // Those that it puts aside are added to `early`, and point into the chunk.
  Result<size_t> apply(std::string_view chunk, Epoch epoch, std::vector<WriteRecord>& early,
                       const Filter& wanted = nullptr);

  // Applies the records that were put aside, and clears the list. All the epoch's chunks come
  // first.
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
