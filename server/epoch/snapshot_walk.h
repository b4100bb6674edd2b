// Reads whole partitions for a checkpoint or a rebuild, while transactions run.
#pragma once

#include <vector>

#include "server/epoch/row_reader.h"
#include "server/store/store.h"

namespace tactus {

// What a walk does with a row that an epoch after its base has written.
enum class LaterRows : uint8_t {
  kSkip,  // For a reader that gets those epochs' writes as whole values.
  kCopy,  // For a reader that gets operations too. The row's version shows which it includes.
};

// Turns partitions into chunks of write records. Applied with the writes of all epochs after the
// committed epoch `base`, they make a copy. Each chunk is read from the latest committed snapshot,
// so a walk keeps no before-images however long it takes. With kCopy, hold the horizon at `base`.
class SnapshotWalk {
 public:
  SnapshotWalk(const Store& store, VersionStore& versions, std::span<const PartitionId> partitions,
               Epoch base, LaterRows later_rows);

  bool done() const { return next_index_ == indexes_.size(); }

  // Appends about `bytes` of records, and visits a bounded number of rows.
  void append_chunk(Buffer& out, size_t bytes);

 private:
  bool copies(Stamp stamp) const {
    return stamp.epoch() > base_ ? later_rows_ == LaterRows::kCopy : stamp.present();
  }

  void repeat_batch(const Index& index);

  VersionStore& versions_;
  RowReader reader_;
  Epoch base_;
  LaterRows later_rows_;
  std::vector<StoredIndex> indexes_;
  size_t next_index_ = 0;
  WalkCursor cursor_;
  WalkCursor batch_start_;     // Where the cursor was before it found the present rows.
  Buffer copied_keys_;         // Of that batch, each sized.
  std::vector<RowRef> found_;  // By the cursor, and not yet visited.
};

}  // namespace tactus
