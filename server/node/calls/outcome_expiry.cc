#include "server/node/calls/outcome_expiry.h"

#include <map>

#include "server/node/calls/outcomes.h"
#include "server/txn/fetch.h"
#include "server/txn/index_walk.h"
#include "server/txn/locking.h"

namespace tactus {
namespace {

constexpr int kMarksPerExpiry = 4;
constexpr Duration kMeasuringInterval = std::chrono::milliseconds(250);
constexpr Duration kRetryPause = std::chrono::microseconds(250);
constexpr size_t kSampleRows = 4096;
constexpr size_t kFilterSize = 32768;
// A transaction reads what it deletes, so a batch of large outcomes ends at this size.
constexpr int64_t kBatchBytes = int64_t{1} << 20;

bool runs_calls_of(const ClusterView& view, PartitionId partition, unsigned worker) {
  const Placement& placement = view[partition];
  return partition != kEverywhere && placement.role == Role::kPrimary && placement.worker == worker;
}

// The row may change meanwhile, which only makes the sum a little wrong.
int64_t stored_bytes(RowRef ref) {
  const OptimisticRowRead row(ref);
  const size_t room = row.slot_size - std::min<size_t>(row.slot_size, sizeof(Row) + row.key_size);
  // outcome_bytes() allows for the rounding of a slot that has never held a larger value.
  const size_t unused = room - std::min(room, kBlockAlignment);
  return outcome_bytes(row.key_size, row.value_size > room
                                         ? row.value_size + unused
                                         : std::max<size_t>(row.value_size, unused));
}

}  // namespace

int64_t outcome_budget(const ClusterView& view, unsigned worker, uint64_t allowance) {
  struct Held {
    uint64_t all = 0;
    uint64_t of_worker = 0;
  };
  std::map<NodeId, Held> copies;
  for (const PartitionId partition : view.partitions()) {
    if (partition == kEverywhere) continue;
    for (const auto* nodes : {&view[partition].owners, &view[partition].followers}) {
      for (const NodeId node : *nodes) {
        ++copies[node].all;
        copies[node].of_worker += runs_calls_of(view, partition, worker) ? 1 : 0;
      }
    }
  }
  uint64_t budget = allowance;
  for (const auto& [node, held] : copies) {
    if (held.of_worker > 0) budget = std::min(budget, allowance / held.all * held.of_worker);
  }
  return static_cast<int64_t>(budget);
}

OutcomeExpiry::OutcomeExpiry(WorkerContext& worker, unsigned number, WorkerProtocol& protocol,
                             Duration expiry, OutcomeLedger& ledger)
    : worker_(worker),
      expiry_(expiry),
      ledger_(ledger),
      txn_(worker),
      protocol_(protocol.for_fiber(txn_)),
      fiber_(worker.scheduler.spawn([this] { work(); })) {
  const ClusterView& view = worker.view;
  for (const PartitionId partition : view.partitions()) {
    if (runs_calls_of(view, partition, number)) own_.push_back(partition);
    if (partition != kEverywhere && view[partition].role == Role::kBackup && number == 0)
      followed_.push_back(partition);
  }
  const uint64_t allowance =
      shrinkable(worker.chaos, "outcome.allowance", allowance::outcomes(worker.memory.limit()));
  ledger = OutcomeLedger(outcome_budget(view, number, allowance),
                         shrinkable(worker.chaos, "outcome.filter_size", kFilterSize));
}

OutcomeExpiry::~OutcomeExpiry() { worker_.memory.add(MemoryUse::kOutcomes, -reported_bytes_); }

void OutcomeExpiry::work() {
  Scheduler& scheduler = worker_.scheduler;
  const Duration interval = std::min(kMeasuringInterval, expiry_ / kMarksPerExpiry);
  ledger_.add(sample(own_));
  for (Instant next_round = scheduler.now();;) {
    if (!worker_.view.can_run_calls() || worker_.gate.draining()) {
      scheduler.sleep(interval);
      continue;
    }
    bool due = ledger_.needs_expiry();
    if (scheduler.now() >= next_round) {
      next_round = scheduler.now() + interval;
      due |= measure_and_report();
      due |= timed_floor_rises();
    }
    if (due) expire();
    // What is left may be in epochs that have not committed, or may have won a conflict.
    if (ledger_.needs_expiry()) {
      scheduler.sleep(refused_ ? interval : kRetryPause);
    } else {
      idle_ = true;
      scheduler.suspend_until(next_round);
      idle_ = false;
    }
  }
}

bool OutcomeExpiry::timed_floor_rises() {
  const Instant now = worker_.scheduler.now();
  if (!marks_.empty() && now - marks_.back().time < expiry_ / kMarksPerExpiry) return false;
  marks_.push_back({now, worker_.gate.committed()});
  if (now - marks_.front().time < expiry_) return false;
  timed_floor_ = marks_.front().committed;
  marks_.pop_front();
  return true;
}

// Returns true if the ledger is far too low. It misses what other workers record here, as they do
// for the calls that were in their queues when the view changed.
bool OutcomeExpiry::measure_and_report() {
  const int64_t own = sample(own_);
  const int64_t bytes = own + sample(followed_);
  worker_.memory.add(MemoryUse::kOutcomes, bytes - std::exchange(reported_bytes_, bytes));
  return own > ledger_.budget_bytes();
}

// Fills `sample_`, and returns its estimate of the partitions' outcomes. A walk is in the order of
// the keys' hashes, so its first rows are a fair sample, and its position says of what fraction.
int64_t OutcomeExpiry::sample(const std::vector<PartitionId>& partitions) {
  sample_.clear();
  int64_t total = 0;
  std::array<RowRef, kWalkBatch> rows;
  for (const PartitionId partition : partitions) {
    const Index& index = *worker_.writer.indexes().index(kOutcomeTable, partition);
    const size_t first = sample_.size();
    WalkCursor cursor;
    for (size_t seen = 0; !cursor.done && seen <= kSampleRows / partitions.size();) {
      const size_t count = index.walk(cursor, rows);
      seen += count;
      for (const RowRef ref : std::span(rows).first(count)) {
        const OptimisticRowRead row(ref);
        if (row.stamp.present() && row.key_size > sizeof(PartitionId))
          sample_.push_back({row.stamp.epoch(), stored_bytes(ref)});
      }
      if (count > 0) worker_.scheduler.yield();
    }
    const double weight = static_cast<double>(WalkCursor::kPositions) /
                          static_cast<double>(std::max<uint64_t>(cursor.next_position, 1));
    for (Sampled& row : std::span(sample_).subspan(first)) {
      row.bytes = static_cast<int64_t>(static_cast<double>(row.bytes) * weight);
      total += row.bytes;
    }
  }
  return total;
}

// The floor that would leave about half of the budget in use.
Epoch OutcomeExpiry::early_floor() {
  int64_t left = sample(own_);
  int64_t target = ledger_.budget_bytes() / 2;
  // A sample can miss a few large outcomes. If a whole walk has just found too much, the same
  // fraction of the sample must go as of the whole.
  if (still_too_large_ && ledger_.bytes() > left) {
    target = static_cast<int64_t>(static_cast<double>(target) * static_cast<double>(left) /
                                  static_cast<double>(ledger_.bytes()));
  }
  std::ranges::sort(sample_, {}, &Sampled::epoch);
  Epoch floor = still_too_large_ && sample_.empty() ? kLatest : Epoch{};
  for (const Sampled& row : sample_) {
    if (left <= target) break;
    left -= row.bytes;
    floor = row.epoch;
  }
  return std::min(floor, worker_.gate.committed());
}

void OutcomeExpiry::expire() {
  if (ledger_.holds_calls_back()) reach(worker_.chaos, "outcome.calls_held_back");
  floor_ = std::max(timed_floor_, early_floor());
  refused_ = false;
  const int64_t expected = ledger_.bytes();
  int64_t found = 0;
  for (const PartitionId partition : own_) found += expire_in(partition);
  ledger_.add(found - expected);
  ledger_.set_can_expire(!refused_);
  still_too_large_ = ledger_.needs_expiry();
}

// Each batch is one transaction. If that loses a conflict, its outcomes wait for the next time.
// Returns the bytes that it found, with those that it deleted.
int64_t OutcomeExpiry::expire_in(PartitionId partition) {
  RowReader reader(worker_.writer.arena(), worker_.versions);
  partition_ = partition;
  int64_t found = 0;
  const Index& index = *worker_.writer.indexes().index(kOutcomeTable, partition);
  walk_index(worker_, index, [&](std::span<const RowRef> rows) {
    int64_t batch_bytes = 0;
    for (const RowRef ref : rows) {
      const auto row = reader.read(ref, RowParts::kKey, kLatest);
      if (!row || !row->stamp.present() || is_outcome_floor(row->key)) continue;
      const int64_t bytes = stored_bytes(ref);
      found += bytes;
      if (row->stamp.epoch() > floor_) continue;
      expired_.push_back({std::string(row->key), bytes});
      batch_bytes += bytes;
      if (batch_bytes < kBatchBytes) continue;
      erase_batch();
      batch_bytes = 0;
    }
    erase_batch();
  });
  return found;
}

void OutcomeExpiry::erase_batch() {
  if (!expired_.empty() && !worker_.gate.draining()) {
    const Result<Epoch> epoch = attempt();
    release_locks(txn_);
    if (epoch.ok()) {
      reach(worker_.chaos, "outcome.expired");
      if (floor_ > timed_floor_) reach(worker_.chaos, "outcome.expired_early");
      ledger_.add(-erased_bytes_);
      worker_.gate.want(epoch.value());
    } else if (epoch.error().code != ErrorCode::kConflict) {
      refused_ = true;
    }
  }
  expired_.clear();
}

Result<Epoch> OutcomeExpiry::attempt() {
  txn_.begin({});
  try {
    return protocol_->run(*this, {});
  } catch (const Stopped&) {
    return *txn_.failure;
  }
}

void OutcomeExpiry::run() {
  const auto read = [this](Access& access) {
    fetch(txn_, access, kLatest);
    txn_.mark_read(access);
  };
  Access& floor = outcome_floor(txn_, partition_);
  read(floor);
  const Epoch stored = floor.seen.present() ? Reader(floor.value).fixed<Epoch>() : Epoch{};
  ledger_.note_floor(partition_, stored, timed_floor_);
  // Every call that finds no outcome reads the floor, and would lose a conflict if it were written.
  if (stored < floor_) {
    txn_.change(floor, {Change::Kind::kPut,
                        txn_.copy({reinterpret_cast<const char*>(&floor_), sizeof floor_})});
  }
  erased_bytes_ = 0;
  for (const auto& [key, bytes] : expired_) {
    Access& outcome = txn_.access(kOutcomeTable, partition_, {key, hash_key(key)});
    read(outcome);
    if (!outcome.seen.present() || outcome.seen.epoch() > floor_) continue;
    ledger_.note_expired(partition_, ledger_row(outcome.key), outcome.seen.epoch());
    txn_.change(outcome, {Change::Kind::kErase});
    erased_bytes_ += bytes;
  }
}

}  // namespace tactus
