#include "server/node/compactor.h"

#include "server/node/row_locks.h"

namespace tactus {
namespace {

constexpr Duration kCheckInterval = std::chrono::milliseconds(50);
constexpr uint64_t kLeastGainBytes = uint64_t{2} << 20;

// Unless writes are waiting for it, a pass is followed by a rest of this many times its length.
constexpr unsigned kRestPerPass = 3;

static_assert(CompactionPass::kRowsPerStep <= kWalkBatch);

}  // namespace

Compactor::Compactor(WorkerContext& worker, Store& store)
    : worker_(worker), store_(store), round_(worker.peers) {
  worker.scheduler.spawn([this] { run(); });
}

void Compactor::run() {
  Scheduler& scheduler = worker_.scheduler;
  for (Instant rested{};;) {
    scheduler.sleep(shrinkable(worker_.chaos, "compactor.check_interval", kCheckInterval));
    const bool is_urgent = worker_.memory.ledger().take_call_for_compaction();
    if (!is_urgent && scheduler.now() < rested) continue;
    const bool moves_all = strikes(worker_.chaos, Rarity::kCompaction);
    const uint64_t least_gain =
        shrinkable(worker_.chaos, "compactor.least_gain_bytes", kLeastGainBytes);
    if (!is_urgent && !moves_all && !is_worth_compacting(store_, least_gain)) continue;
    const Instant began = scheduler.now();
    compact(moves_all ? CompactionPass::Scope::kAllRows : CompactionPass::Scope::kWastefulRows);
    rested = scheduler.now() + kRestPerPass * (scheduler.now() - began);
  }
}

// A row that was written after the horizon stays, because its before-images lead back to its
// address.
void Compactor::compact(CompactionPass::Scope scope) {
  for (CompactionPass pass(store_, scope); !pass.done(); worker_.scheduler.yield()) {
    const std::span<const RowRef> rows = pass.step();
    if (rows.empty()) continue;
    const auto move = [&](size_t position, Stamp stamp) {
      const bool may_move = stamp.present() && stamp.epoch() <= worker_.versions.horizon();
      if (!may_move || !pass.move(*rows[position].row, stamp)) return RowFate::kKept;
      reach(worker_.chaos, "compactor.row_moved");
      return RowFate::kFreed;
    };
    take_rows(worker_, round_, rows, move, [](size_t /*position*/) {});
  }
}

}  // namespace tactus
