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

// What a walk does with a row that an epoch after its base has written.
enum class LaterRows : uint8_t {
  kSkip,  // For a reader that gets those epochs' writes as whole values.
  kCopy,  // For one that gets operations too: the row or its tombstone shows which it has had.
};

// Turns partitions into chunks of write records. Applied with the writes of all epochs after the
// committed epoch `base`, they make a copy. Each chunk is read from the latest committed snapshot,
// so a walk keeps no before-images however long it takes. With kCopy, hold the horizon at `base`.
class SnapshotWalk {
 public:
  SnapshotWalk(const Store& store, History& history, std::span<const PartitionId> partitions,
               Epoch base, LaterRows later_rows);

  bool done() const { return next_index_ == indexes_.size(); }

  // Appends about `bytes` of records, and visits a bounded number of rows.
  void append_chunk(Buffer& out, size_t bytes);

 private:
  bool copies(Stamp stamp) const {
    return stamp.epoch() > base_ ? later_rows_ == LaterRows::kCopy : stamp.present();
  }

  History& history_;
  RowReader reader_;
  Epoch base_;
  LaterRows later_rows_;
  std::vector<StoredIndex> indexes_;
  size_t next_index_ = 0;
  WalkCursor cursor_;
  std::vector<RowRef> found_;  // By the cursor, and not yet visited.
};

}  // namespace tactus
