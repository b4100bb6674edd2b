#include "server/node/janitor.h"

#include <array>
#include <set>

#include "common/routing.h"
#include "server/node/outcomes.h"
#include "server/txn/catalogue.h"
#include "server/txn/fetch.h"
#include "server/txn/locking.h"

namespace tactus {
namespace {

constexpr size_t kBatch = 256;
constexpr Duration kSweepInterval = std::chrono::milliseconds(250);
constexpr int kMarksPerExpiry = 4;

// Gives `visit` the index's rows a batch at a time, and lets other fibers run in between.
template <typename Visit>
void walk_index(Site& site, const Index& index, Visit visit) {
  std::array<RowRef, kBatch> rows;
  for (WalkCursor cursor; !cursor.done; site.scheduler.yield()) {
    visit(std::span<const RowRef>(rows.data(), index.walk(cursor, rows)));
  }
}

}  // namespace

Janitor::Janitor(Site& site, Protocol& protocol, unsigned worker)
    : site_(site),
      protocol_(protocol),
      worker_(worker),
      reaper_round_(site.peers),
      txn_(site),
      reaper_(site.scheduler.spawn([this] { reap(); })) {
  site.scheduler.spawn([this] { sweep(); });
}

void Janitor::reap() {
  std::deque<Grave>& graves = site_.writer.graves();
  for (std::vector<Grave> due;; site_.scheduler.suspend()) {
    for (due.clear(); due.size() < kBatch && has_due_grave(); graves.pop_front()) {
      due.push_back(graves.front());
      prefetch_line(due.back().ref.row);
    }
    std::erase_if(due, [](const Grave& grave) {
      return grave.ref.row->stamp().present() || !grave.ref.current();
    });
    for (Grave& locked : free_rows(reaper_round_, due, /*even_if_present=*/false)) {
      locked.epoch = site_.gate.entered();
      graves.push_back(locked);
    }
  }
}

std::vector<Grave> Janitor::free_rows(Round& round, std::span<const Grave> rows,
                                      bool even_if_present) {
  const NodeId self = site_.layout.self();
  const Arena& arena = site_.writer.arena();
  const uint64_t lock = site_.words.next_lock();
  std::array<uint64_t, kBatch> expected;
  std::array<uint64_t, kBatch> found;
  for (size_t i = 0; i < rows.size(); ++i) {
    const uint64_t word = rows[i].ref.row->lock.load(std::memory_order_relaxed);
    expected[i] = site_.words.is_free(word) ? word : 0;
    round.cas(self, arena.offset_of(rows[i].ref.row), expected[i], lock, &found[i]);
  }
  round.wait();
  std::vector<Grave> busy;
  for (size_t i = 0; i < rows.size(); ++i) {
    Row& row = *rows[i].ref.row;
    if (found[i] != expected[i]) {
      busy.push_back(rows[i]);
      continue;
    }
    const auto stamp = latch_row(rows[i].ref);
    if (stamp &&
        (even_if_present || (!stamp->present() && stamp->epoch() <= site_.history.horizon()))) {
      site_.writer.remove(row, rows[i].partition);
      continue;
    }
    if (stamp) end_write(row, *stamp);
    site_.peers.unlock(self, arena.offset_of(&row), lock);
  }
  return busy;
}

void Janitor::sweep() {
  for (;;) {
    site_.scheduler.sleep(std::min(kSweepInterval, site_.settings.client_expiry / kMarksPerExpiry));
    site_.history.retire(site_.gate.committed());
    if (!site_.layout.can_run_calls()) continue;
    if (worker_ == 0) purge_dropped_tables();
    if (!site_.gate.draining()) expire_outcomes();
  }
}

void Janitor::purge_dropped_tables() {
  txn_.begin({});
  Access& head = catalogue_head(txn_);
  fetch(txn_, head, kLatest);
  if (head.seen == purged_ || head.seen.epoch() > site_.history.horizon()) return;

  // The catalogue as of the head: no rollback and no snapshot can bring back a table that it lacks.
  const Epoch as_of = site_.history.horizon();
  if (!site_.history.pin(as_of)) return;
  const Stamp stamp = head.seen;
  const uint32_t next_serial = decode_serial(head.value);
  txn_.begin({.snapshot = as_of});
  std::set<TableId> live;
  for (const Entry& row :
       scan(txn_, {kCatalogueTable, {.partitioning = Partitioning::kEverywhere}}, {})) {
    if (!row.key.empty()) live.insert(decode_table(row.value).id);
  }
  site_.history.unpin(as_of);

  bool all_gone = true;
  for (const StoredIndex& index : site_.store.indexes()) {
    if (is_system_table(index.table) || live.contains(index.table) ||
        index.table >= make_table_id(next_serial, IndexKind::kBtree)) {
      continue;
    }
    all_gone &= purge(index);
  }
  if (all_gone) purged_ = stamp;
}

bool Janitor::purge(const StoredIndex& index) {
  bool all_gone = true;
  std::vector<Grave> doomed;
  walk_index(site_, *index.index, [&](std::span<const RowRef> rows) {
    doomed.clear();
    for (const RowRef ref : rows) doomed.push_back({ref, index.partition});
    all_gone &= free_rows(txn_.round, doomed, /*even_if_present=*/true).empty();
  });
  return all_gone;
}

void Janitor::expire_outcomes() {
  const Instant now = site_.scheduler.now();
  const Duration expiry = site_.settings.client_expiry;
  if (!marks_.empty() && now - marks_.back().time < expiry / kMarksPerExpiry) return;
  marks_.push_back({now, site_.gate.committed()});
  if (now - marks_.front().time < expiry) return;
  floor_ = marks_.front().committed;
  marks_.pop_front();
  for (const PartitionId partition : site_.layout.partitions()) {
    const Placement& placement = site_.layout[partition];
    if (partition != kEverywhere && placement.role == Role::kPrimary && placement.worker == worker_)
      expire_outcomes_of(partition);
  }
}

void Janitor::expire_outcomes_of(PartitionId partition) {
  RowReader reader(site_.writer.arena(), site_.history);
  expiring_ = partition;
  walk_index(site_, *site_.writer.indexes().get(kOutcomeTable, partition).index,
             [&](std::span<const RowRef> rows) {
               expired_.clear();
               for (const RowRef ref : rows) {
                 const auto row = reader.read(ref, RowParts::kKey, kLatest);
                 if (row && row->stamp.present() && row->stamp.epoch() <= floor_ &&
                     !is_outcome_floor(row->key))
                   expired_.emplace_back(row->key);
               }
               if (expired_.empty() || site_.gate.draining()) return;
               // After a conflict they wait for the next sweep.
               txn_.begin({});
               const Result<Epoch> epoch = protocol_.run(txn_, *this, {});
               release_locks(txn_);
               if (epoch.ok()) site_.gate.want(epoch.value());
             });
}

void Janitor::run() {
  txn_.leave_region();
  const auto read = [this](Access& access) {
    fetch(txn_, access, kLatest);
    txn_.mark_read(access);
  };
  Access& floor = outcome_floor(txn_, expiring_);
  read(floor);
  const Epoch raised = std::max(floor_, Reader(floor.value).fixed<Epoch>());
  txn_.change(floor, {Change::Kind::kPut,
                      txn_.copy({reinterpret_cast<const char*>(&raised), sizeof raised})});
  for (const std::string& key : expired_) {
    Access& outcome = txn_.access(kOutcomeTable, expiring_, {key, hash_key(key)});
    read(outcome);
    if (outcome.seen.epoch() <= floor_) txn_.change(outcome, {Change::Kind::kErase});
  }
}

}  // namespace tactus
