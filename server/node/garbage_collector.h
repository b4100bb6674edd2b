// Frees deleted rows and dropped tables, once no rollback or snapshot can need them.
#pragma once

#include <vector>

#include "server/txn/transaction.h"

namespace tactus {

// Belongs to one worker in one view, and works in fibers of that worker.
class GarbageCollector {
 public:
  // One worker of each node collects the dropped tables.
  GarbageCollector(WorkerContext& worker, Store& store, bool collects_tables);
  GarbageCollector(const GarbageCollector&) = delete;
  ~GarbageCollector();

  // Wakes the fiber that frees deleted rows, if some may go.
  void poll() {
    if (has_due_tombstone()) worker_.scheduler.resume(tombstone_fiber_);
    if (worker_.writer.tombstones().size() != reported_count_) report_tombstones();
  }

  // Retires before-images, frees dropped tables, and gives back what the worker has cached. Call it
  // now and then, from a fiber that sleeps in between.
  void sweep();

 private:
  bool has_due_tombstone() const {
    return worker_.writer.tombstones().has_due(worker_.versions.horizon());
  }

  void report_tombstones();
  void collect_tombstones();
  void collect_batch();
  // Returns the rows that it had to leave, because somebody has locked them.
  std::vector<TombstoneRef> free_rows(Round& round, std::span<const TombstoneRef> rows,
                                      bool even_if_present);
  void purge_dropped_tables();
  bool purge(const StoredIndex& index);
  std::vector<StoredIndex> dropped_indexes(uint32_t next_serial, Epoch as_of);

  WorkerContext& worker_;
  Store& store_;
  bool collects_tables_;
  Round tombstone_round_;
  Txn txn_;
  Fiber& tombstone_fiber_;
  std::vector<TombstoneRef> due_;
  uint64_t reported_count_ = 0;
  uint64_t reported_bytes_ = 0;

  // The catalogue's head, and the store's count of indexes made, when no dropped table last had an
  // index.
  std::optional<std::pair<Stamp, uint64_t>> retired_at_;
};

}  // namespace tactus
