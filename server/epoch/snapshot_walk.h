// Reads rows as they were at a committed epoch.
#pragma once

#include <optional>
#include <vector>

#include "server/epoch/history.h"
#include "server/store/store.h"

namespace tactus {

// Reads the newest version instead of a snapshot.
inline constexpr Epoch kLatest{~uint64_t{0}};

struct RowView {
  Stamp stamp;
  std::string_view key;
  std::string_view value;
};

// One thread's way to copy rows.
class RowReader {
 public:
  RowReader(const Arena& arena, const History& history) : arena_(arena), history_(history) {}

  // The parts of the row at `snapshot`, valid until the next call. Nothing if it has been freed.
  std::optional<RowView> read(RowRef ref, RowParts parts, Epoch snapshot);

 private:
  const Arena& arena_;
  const History& history_;
  Buffer copy_;
  Buffer older_;
};

// Turns partitions, as of a pinned snapshot, into chunks of write records.
class SnapshotWalk {
 public:
  SnapshotWalk(const Store& store, const History& history, std::span<const PartitionId> partitions,
               Epoch snapshot);

  bool done() const { return next_index_ == indexes_.size(); }

  // Appends about `bytes` of records, and visits a bounded number of rows.
  void append_chunk(Buffer& out, size_t bytes);

 private:
  RowReader reader_;
  Epoch snapshot_;
  std::vector<StoredIndex> indexes_;
  size_t next_index_ = 0;
  WalkCursor cursor_;
  std::vector<RowRef> found_;  // By the cursor, and not yet visited.
};

}  // namespace tactus
