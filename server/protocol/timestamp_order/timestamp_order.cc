// Basic timestamp ordering. A transaction takes its timestamp when it first reads a user's row. It
// may read no version written after that time, and overwrite none that was read after it. Writes
// are buffered, so nobody reads one that may yet be undone.
#include "server/protocol/make_protocol.h"
#include "server/protocol/timestamp_order/timed_reads.h"
#include "server/txn/fetch.h"
#include "server/txn/row_requests.h"
#include "server/txn/validation.h"
#include "server/txn/write_checks.h"

namespace tactus {
namespace {

// A RowQuery and a sized key. Raises the row's rts to the query's `extend_to`.
constexpr RequestKind kRaiseRtsNotice{5};

constexpr size_t kNoticeBatchBytes = size_t{1} << 20;

// Whether a write does not depend on its row.
bool is_blind(const Access& access) {
  return !access.read && access.change.kind != Change::Kind::kAdd &&
         access.unchanged_since == kLatest && !is_system_table(access.table);
}

class TimestampOrder final : public Protocol {
 public:
  TimestampOrder(Txn& txn, Timestamps& timestamps, ExtensionCache& extensions)
      : Protocol(txn), timestamps_(timestamps), extensions_(extensions), reads_(txn, timestamps) {}

  Result<Epoch> run(TxnBody& body, const Footprint& last_run) override {
    if (txn_.mode.locks_in_order) return run_under_locks(body, last_run);
    TACTUS_TRY_ASSIGN(const Version time, run_with_timed_reads(body));
    const Version newest_read = txn_.newest_seen;
    TACTUS_TRY(lock_writes(txn_));
    const EpochGuard epoch = enter_epoch_after_writes();
    // A version must lie in the epoch that commits it, and after the system rows that were read.
    if (epoch_of(time) != epoch.epoch() || newest_read >= time) return commit_at_new_time(epoch);
    TACTUS_TRY(apply_write_rule(time));
    return commit_at(time);
  }

 private:
  // Returns the run's timestamp.
  Result<Version> run_with_timed_reads(TxnBody& body) {
    reads_.begin();
    txn_.sources.policy = &reads_;
    fetch_declared(txn_);
    body.run();
    txn_.sources.policy = nullptr;
    return reads_.time();
  }

  // The fallback has locked the rows beforehand, so it takes its timestamp only at the commit.
  Result<Epoch> run_under_locks(TxnBody& body, const Footprint& last_run) {
    TACTUS_TRY(prepare_known_rows(last_run));
    body.run();
    TACTUS_TRY(lock_writes(txn_));
    return commit_at_new_time(enter_epoch_after_writes());
  }

  EpochGuard enter_epoch_after_writes() {
    const Version newest = std::max(txn_.newest_seen, last_time_of_overwritten(txn_));
    timestamps_.observe(newest);
    return enter_epoch(txn_, newest);
  }

  // A write is too late if its row was read at a later time, or written at one and read by this
  // transaction. A blind write under a later write is dropped: the Thomas write rule. Both writes
  // are of one epoch, so no rollback can undo the later one alone.
  Result<void> apply_write_rule(Version time) {
    for (Access* access : txn_.writes) {
      if (!access->written()) continue;
      const bool read_later = std::ranges::any_of(
          access->locks, [&](const RowLock& lock) { return lock.row.rts > time; });
      const bool written_later = access->locks.front().row.stamp.version() > time;
      if (read_later || (written_later && !is_blind(*access)))
        return txn_.lose(ConflictCause::kTooLate, access);
      if (written_later) txn_.change(*access, {});
    }
    return {};
  }

  // Restarts the transaction with a timestamp after all that it has seen. If its reads still hold
  // at that time, the procedure would do the same again, and so need not run.
  Result<Epoch> commit_at_new_time(const EpochGuard& epoch) {
    for (Access* access : txn_.accesses) access->confirmed = false;
    for (RangeRead& range : txn_.ranges) range.confirmed = false;
    TACTUS_TRY_ASSIGN(const Version time, timestamps_.take(txn_, epoch));
    return commit_at(time);
  }

  // Validation passes over the reads that the read rule has confirmed, which leaves the system
  // tables.
  Result<Epoch> commit_at(Version time) {
    TACTUS_TRY(validate_until(txn_, time, extensions_));
    raise_rts_of_rewritten(time);
    install(txn_, time);
    return epoch_of(time);
  }

  // A write that depends on its row counts as a read of it. Otherwise the Thomas write rule could
  // drop an earlier write that this one should have seen. A notice reaches its primary before the
  // install.
  void raise_rts_of_rewritten(Version time) {
    for (const Access* access : txn_.writes) {
      if (!access->written() || is_blind(*access) || is_system_table(access->table)) continue;
      const RowLock& lock = access->locks.front();
      if (lock.row.rts >= time) continue;
      if (lock.node == txn_.worker.view.self()) {
        raise_to(txn_.worker.rows.ref_of(lock.row).row->rts, time);
        continue;
      }
      RowQuery query = txn_.query(access->table, access->partition);
      query.extend_to = time;
      Buffer& notices = txn_.round.request(lock.node);
      notices.put_fixed(kRaiseRtsNotice);
      notices.put_fixed(query);
      notices.put_sized(access->key.bytes);
      if (notices.size() >=
          shrinkable(txn_.worker.chaos, "to.notice_batch_bytes", kNoticeBatchBytes))
        txn_.round.notify();
    }
    txn_.round.notify();
  }

  Timestamps& timestamps_;
  ExtensionCache& extensions_;
  TimedReads reads_;
};

Result<void> serve_raise_rts(WorkerContext& worker, NodeId /*peer*/, Reader& notice,
                             Buffer& /*reply*/) {
  TACTUS_TRY_ASSIGN(RowQuery query, take_query(worker.view, notice));
  TACTUS_TRY_ASSIGN(const HashedKey key, take_key(notice));
  const Version time =
      std::exchange(query.extend_to, Version{});  // The index's gaps stay as they are.
  if (const RowRef found = worker.rows.find(query, key)) raise_to(found.row->rts, time);
  return {};
}

class TimestampOrderWorker final : public WorkerProtocol {
 public:
  TimestampOrderWorker(const ClusterSettings& settings, WorkerContext& worker, unsigned number)
      : timestamps_(worker.view, settings.workers, number) {
    worker.peers.handlers().add(kRaiseRtsNotice,
                                std::bind_front(serve_raise_rts, std::ref(worker)));
  }

  std::unique_ptr<Protocol> for_fiber(Txn& txn) override {
    return std::make_unique<TimestampOrder>(txn, timestamps_, extensions_);
  }

 private:
  Timestamps timestamps_;
  ExtensionCache extensions_;
};

}  // namespace

std::unique_ptr<NodeProtocol> make_timestamp_order(const ProtocolEnvironment& environment) {
  return std::make_unique<IndependentWorkers<TimestampOrderWorker>>(environment.settings);
}

}  // namespace tactus
