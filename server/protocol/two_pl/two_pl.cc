// Strong strict two-phase locking: a transaction locks each row before it uses it, and keeps every
// lock until its writes are installed. System tables are validated instead, or every transaction
// would lock the catalogue.
#include "server/protocol/make_protocol.h"
#include "server/protocol/two_pl/lock_set.h"
#include "server/txn/fetch.h"
#include "server/txn/install.h"
#include "server/txn/locking.h"
#include "server/txn/ordered_locking.h"
#include "server/txn/validation.h"
#include "server/txn/write_checks.h"

namespace tactus {
namespace {

class TwoPl final : public Protocol {
 public:
  TwoPl(Txn& txn, LockService& service) : Protocol(txn), locks_(txn, service) {}

  // If the view ends instead, all its locks go with it.
  Result<Epoch> run(TxnBody& body, const Footprint& last_run) override {
    begin();
    Result<Epoch> result = conflict();
    try {
      result = run_and_install(body, last_run);
    } catch (const Stopped&) {
      result = *txn_.failure;
    }
    release_locks(txn_);
    locks_.release();
    return result;
  }

  Footprint note_conflict() override {
    locks_.forget_copy_of_conflict();
    return footprint_of(txn_, [this](const Access& row) { return locks_.has_asked_for(row); });
  }

  void release_memory() override { locks_.release_memory(); }

  Result<void> lock_writes_now() override { return locks_.take_writes(); }

 private:
  // A call keeps its first timestamp through its retries, so it ends up the oldest and cannot
  // starve.
  void begin() {
    if (txn_.mode.conflicts == 0 || wait_die_timestamp_ == Duration{}) wait_die_timestamp_ = now();
    locks_.begin(wait_die_timestamp_);
    txn_.sources.policy = &locks_;
    txn_.may_step_aside = false;  // Other fibers would only run into its locks.
  }

  // Timestamps are compared between nodes. Without the coordinator's clock they are merely less
  // fair.
  Duration now() const {
    const auto time = txn_.worker.lock_words.time();
    return time ? time->now : txn_.worker.scheduler.now().time_since_epoch();
  }

  Result<Epoch> run_and_install(TxnBody& body, const Footprint& last_run) {
    const bool declared = !txn_.accesses.empty();
    if (txn_.mode.snapshot == kLatest) TACTUS_TRY(lock_known_rows(declared, last_run));
    if (declared) fetch_declared(txn_);
    body.run();

    TACTUS_TRY(locks_.take_writes());
    TACTUS_TRY(lock_writes(txn_));  // This adds the system tables' rows.
    const EpochGuard epoch = enter_epoch(txn_, txn_.newest_seen);
    locks_.confirm_retained_reads(epoch.epoch());
    TACTUS_TRY(validate_unchanged(txn_, epoch.epoch()));
    TACTUS_TRY_ASSIGN(const Version version, version_in(txn_, epoch, next(txn_.newest_seen)));
    install(txn_, version);
    return epoch.epoch();
  }

  // The rows that the last run wrote are marked so that a read takes them exclusively at once: that
  // run may have lost by sharing them first.
  Result<void> lock_known_rows(bool declared, const Footprint& last_run) {
    for (const FootprintRow& row : last_run) {
      if (!is_system_table(row.table) && (row.written || txn_.mode.locks_in_order))
        access_to(txn_, row).intends_write |= row.written;
    }
    if (txn_.mode.alone) {
      TACTUS_TRY(await_global_lock(txn_, last_run));  // The catalogue is validated, not locked.
      return locks_.take_everything();
    }
    return declared || txn_.mode.locks_in_order ? locks_.take_in_order() : Result<void>();
  }

  LockSet locks_;
  Duration wait_die_timestamp_{};
};

class TwoPlWorker final : public WorkerProtocol {
 public:
  TwoPlWorker(WorkerContext& worker, unsigned number, LockTable& table, NodeCache* cache)
      : service_(worker, number, table, cache) {}

  std::unique_ptr<Protocol> for_fiber(Txn& txn) override {
    return std::make_unique<TwoPl>(txn, service_);
  }

  bool poll() override { return service_.locks().poll(); }

 private:
  LockService service_;
};

class TwoPlNode final : public NodeProtocol {
 public:
  explicit TwoPlNode(const ProtocolEnvironment& environment)
      : table_(environment.settings.workers, environment.wake) {
    if (environment.settings.cache == CacheKind::kOff) return;
    cache_ = std::make_unique<NodeCache>(environment.settings, environment.view, environment.clock,
                                         environment.cache_metrics, environment.memory);
  }

  std::unique_ptr<WorkerProtocol> for_worker(WorkerContext& worker, unsigned number) override {
    return std::make_unique<TwoPlWorker>(worker, number, table_, cache_.get());
  }

 private:
  LockTable table_;
  std::unique_ptr<NodeCache> cache_;
};

}  // namespace

std::unique_ptr<NodeProtocol> make_two_pl(const ProtocolEnvironment& environment) {
  return std::make_unique<TwoPlNode>(environment);
}

}  // namespace tactus
