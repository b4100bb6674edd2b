#include "server/node/garbage_collector.h"

#include <array>

#include "server/node/row_locks.h"
#include "server/txn/fetch.h"
#include "server/txn/scan.h"

namespace tactus {
namespace {

// One turn of the worker can delete many batches of rows, so one turn of the collector frees many.
constexpr unsigned kBatchesPerTurn = 16;

}  // namespace

GarbageCollector::GarbageCollector(WorkerContext& worker, Store& store, bool collects_tables)
    : worker_(worker),
      store_(store),
      collects_tables_(collects_tables),
      tombstone_round_(worker.peers),
      txn_(worker),
      tombstone_fiber_(worker.scheduler.spawn([this] { collect_tombstones(); })) {}

GarbageCollector::~GarbageCollector() {
  worker_.memory.add_tombstones(-static_cast<int64_t>(reported_count_),
                                -static_cast<int64_t>(reported_bytes_));
}

void GarbageCollector::report_tombstones() {
  const TombstoneQueue& queue = worker_.writer.tombstones();
  const uint64_t count = std::exchange(reported_count_, queue.size());
  const uint64_t bytes = std::exchange(reported_bytes_, queue.row_bytes());
  worker_.memory.add_tombstones(static_cast<int64_t>(reported_count_ - count),
                                static_cast<int64_t>(reported_bytes_ - bytes));
}

void GarbageCollector::collect_tombstones() {
  for (;; worker_.scheduler.suspend()) {
    for (unsigned batch = 0; batch < kBatchesPerTurn && has_due_tombstone(); ++batch)
      collect_batch();
    report_tombstones();
  }
}

void GarbageCollector::collect_batch() {
  TombstoneQueue& queue = worker_.writer.tombstones();
  for (due_.clear(); due_.size() < kWalkBatch && has_due_tombstone();) {
    due_.push_back(queue.pop());
    prefetch_line(due_.back().ref.row);
  }
  std::erase_if(due_, [](const TombstoneRef& tombstone) {
    return tombstone.ref.row->stamp().present() || !tombstone.ref.current();
  });
  try {
    for (TombstoneRef& locked : free_rows(tombstone_round_, due_, /*even_if_present=*/false)) {
      reach(worker_.chaos, "gc.tombstone_was_locked");
      locked.epoch = worker_.gate.entered();
      queue.push(locked);
    }
  } catch (const Cancelled&) {
    for (const TombstoneRef& tombstone : due_) queue.push(tombstone);  // For the next view.
    throw;
  }
}

std::vector<TombstoneRef> GarbageCollector::free_rows(Round& round,
                                                      std::span<const TombstoneRef> rows,
                                                      bool even_if_present) {
  std::array<RowRef, kWalkBatch> refs;
  std::ranges::transform(rows, refs.begin(), &TombstoneRef::ref);
  std::vector<TombstoneRef> busy;
  const auto free = [&](size_t position, Stamp stamp) {
    if (!even_if_present && (stamp.present() || stamp.epoch() > worker_.versions.horizon()))
      return RowFate::kKept;
    worker_.writer.remove(*refs[position].row, rows[position].partition);
    return RowFate::kFreed;
  };
  take_rows(worker_, round, std::span(refs).first(rows.size()), free,
            [&](size_t position) { busy.push_back(rows[position]); });
  return busy;
}

void GarbageCollector::sweep() {
  worker_.versions.retire(worker_.gate.committed());
  worker_.writer.allocator().flush();
  if (worker_.writer.indexes().refresh()) worker_.remote_locations.hash_shapes.clear();
  if (collects_tables_ && worker_.view.can_run_calls()) purge_dropped_tables();
}

// A transaction that is bound to fail may still make an index of a dropped table, and put
// placeholders in it.
void GarbageCollector::purge_dropped_tables() {
  txn_.begin({});
  Access& head = txn_.catalogue_head();
  fetch(txn_, head, kLatest);
  const std::pair now(head.seen, store_.indexes_made());
  const Epoch as_of = worker_.versions.horizon();
  if (now == retired_at_ || head.seen.epoch() > as_of || !worker_.versions.pin(as_of)) return;
  std::vector<StoredIndex> dropped = dropped_indexes(decode_serial(head.value), as_of);
  worker_.versions.unpin(as_of);

  bool all_empty = true;
  bool all_retired = true;
  for (StoredIndex& index : dropped) {
    reach(worker_.chaos, "gc.table_purged");
    all_empty &= purge(index);
    index.index.reset();
    all_retired &= store_.retire_if_empty(index.table, index.partition);
  }
  if (all_empty) worker_.memory.set_purged_catalogue(now.first);
  if (all_retired) retired_at_ = now;
}

// No rollback and no snapshot can bring back a table that the catalogue lacks at the horizon.
std::vector<StoredIndex> GarbageCollector::dropped_indexes(uint32_t next_serial, Epoch as_of) {
  txn_.begin({.snapshot = as_of});
  LiveTables live(next_serial);
  for (const Entry& row : scan(txn_, kCatalogue, {})) {
    if (!row.key.empty()) live.add(decode_table(row.value).id);
  }
  std::vector<StoredIndex> indexes = store_.indexes();
  std::erase_if(indexes, [&](const StoredIndex& index) { return !live.was_dropped(index.table); });
  return indexes;
}

// The compactor may move a row between the walk and its lock, so the index is walked until it is
// empty.
bool GarbageCollector::purge(const StoredIndex& index) {
  bool any_locked = false;
  std::vector<TombstoneRef> doomed;
  for (bool any_found = true; any_found && !any_locked;) {
    any_found = false;
    walk_index(worker_, *index.index, [&](std::span<const RowRef> rows) {
      any_found = true;
      doomed.clear();
      for (const RowRef ref : rows) doomed.push_back({ref, index.partition});
      any_locked |= !free_rows(txn_.round, doomed, /*even_if_present=*/true).empty();
    });
  }
  return !any_locked;
}

}  // namespace tactus
