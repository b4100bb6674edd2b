// Taking this node's rows away from transactions, to free or move them.
#pragma once

#include <array>
#include <span>

#include "server/peer/round.h"
#include "server/txn/index_walk.h"

namespace tactus {

enum class RowFate : uint8_t { kKept, kFreed };

// Tries once to take each of up to kWalkBatch rows. For each that it gets it calls `use(position,
// stamp)`, which returns the row's fate. For each that somebody has locked it calls
// `busy(position)`.
//
// A row is taken by its lock word, which shuts out transactions, and its latch, which shuts out a
// backup's writers. The CAS goes through a Round because on some fabrics only the NIC may make it.
template <typename Use, typename Busy>
void take_rows(WorkerContext& worker, Round& round, std::span<const RowRef> rows, Use use,
               Busy busy) {
  const NodeId self = worker.view.self();
  const Arena& arena = worker.writer.arena();
  const uint64_t lock = worker.lock_words.next_lock();
  std::array<uint64_t, kWalkBatch> expected;
  std::array<uint64_t, kWalkBatch> found;
  for (size_t i = 0; i < rows.size(); ++i) {
    const uint64_t word = rows[i].row->lock.load(std::memory_order_relaxed);
    expected[i] = worker.lock_words.is_free(word) ? word : 0;
    round.cas(self, arena.offset_of(rows[i].row), expected[i], lock, &found[i]);
  }
  round.wait();
  for (size_t i = 0; i < rows.size(); ++i) {
    if (found[i] != expected[i]) {
      busy(i);
      continue;
    }
    const auto stamp = latch_row(rows[i]);
    if (stamp && use(i, *stamp) == RowFate::kFreed) continue;
    if (stamp) end_write(*rows[i].row, *stamp);
    worker.peers.unlock(self, arena.offset_of(rows[i].row), lock);
  }
}

}  // namespace tactus
