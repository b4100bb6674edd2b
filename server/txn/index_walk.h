// Visiting every row of an index from a fiber, without holding up its worker.
#pragma once

#include <algorithm>
#include <array>
#include <span>

#include "server/store/index.h"
#include "server/txn/worker_context.h"

namespace tactus {

inline constexpr size_t kWalkBatch = 256;

// Gives `visit` the index's rows, at most kWalkBatch at a time, and yields in between.
template <typename Visit>
void walk_index(WorkerContext& worker, const Index& index, Visit visit) {
  const size_t batch = shrinkable(worker.chaos, "node.walk_batch", kWalkBatch);
  std::array<RowRef, kWalkBatch> rows;
  for (WalkCursor cursor; !cursor.done; worker.scheduler.yield()) {
    const size_t count = index.walk(cursor, rows);
    for (size_t done = 0; done < count; done += batch) {
      if (done > 0) worker.scheduler.yield();
      visit(std::span<const RowRef>(&rows[done], std::min(batch, count - done)));
    }
  }
}

}  // namespace tactus
