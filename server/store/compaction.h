// Moving rows: out of sparse spans, and out of slots that no longer fit their values.
#pragma once

#include <array>
#include <span>
#include <vector>

#include "server/store/store.h"

namespace tactus {

// The memory that the row takes now. It may be changing, in which case the answer is only near.
uint64_t bytes_taken_by(const Row& row);

// What moving the row would save because its value has shrunk, or has outgrown its slot. Zero
// unless that is enough to be worth a move.
uint64_t misfit_bytes(const Row& row);

// Whether a pass would win back enough for its cost, which is a visit to every row. `least_bytes`
// is the smallest gain that is worth having at all.
bool is_worth_compacting(const Store& store, uint64_t least_bytes);

// Replaces a present row in its index by a well-fitted copy, which has the same stamp and rts, no
// lock and no before-image, and frees it. The caller has latched it, which gave `stamp`, and keeps
// transactions from holding its lock word. Returns false, with the row still latched, if there is
// no memory.
bool move_row(Index& index, Row& row, Stamp stamp, Allocator& allocator);

// One visit to every index and row of a store, in short steps, while other threads use them. A
// store has one pass at a time.
class CompactionPass {
 public:
  static constexpr size_t kRowsPerStep = 256;

  enum class Scope : uint8_t { kWastefulRows, kAllRows };

  explicit CompactionPass(Store& store, Scope scope = Scope::kWastefulRows);
  CompactionPass(const CompactionPass&) = delete;
  ~CompactionPass();

  bool done() const { return indexes_.empty(); }

  // Returns some rows that should move, perhaps none. They last until the next step.
  std::span<const RowRef> step();

  // Moves a row of the last step, as move_row() does.
  bool move(Row& row, Stamp stamp);

 private:
  Store& store_;
  Scope scope_;
  Allocator allocator_;
  Evacuation evacuation_;
  std::vector<StoredIndex> indexes_;  // Those that are left. The last is being visited.
  WalkCursor blocks_cursor_;
  WalkCursor rows_cursor_;
  std::array<RowRef, kRowsPerStep> rows_;
  int64_t misfit_correction_;  // To the store's estimate, once every row has been seen.
};

}  // namespace tactus
