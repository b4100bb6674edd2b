// Strong strict two-phase locking: a transaction locks each row before it uses it, and keeps every
// lock until its writes are installed. System tables are left to validation, or each transaction
// would lock the catalogue.
#include "common/routing.h"
#include "server/txn/cache/borrower.h"
#include "server/txn/fetch.h"
#include "server/txn/install.h"
#include "server/txn/locking.h"
#include "server/txn/locks/lock_set.h"
#include "server/txn/protocol.h"
#include "server/txn/validation.h"

namespace tactus {
namespace {

// Ages are compared between nodes. Without the coordinator's clock they are merely less fair.
Duration age_now(const Site& site) {
  const auto time = site.words.time();
  return time ? time->now : site.scheduler.now().time_since_epoch();
}

// Rows that the last run wrote are taken exclusively at once: it may have lost by asking later.
void recall_last_run(Txn& txn, const Footprint& last_run) {
  for (const Footprint::Row& row : last_run.rows) {
    if (is_system_table(row.table) || !(row.written || txn.mode.in_order)) continue;
    txn.access(row.table, row.partition, {row.key, hash_key(row.key)}).intends_write |= row.written;
  }
}

class TwoPl final : public Protocol {
 public:
  Result<void> prepare(Txn& /*txn*/, const Footprint& /*last_run*/) override { return {}; }

  // When the view ends instead, all its locks go with it.
  Result<Epoch> run(Txn& txn, Body& body, const Footprint& last_run) override {
    if (txn.mode.conflicts == 0 || txn.born == Duration{}) txn.born = age_now(txn.site);
    txn.refused_scans = last_run.refused_scans;
    LockSet locks(txn);
    const WardenScope scope(txn, locks);
    txn.has_looked = true;  // Other fibers would only run into its locks.
    const auto finish = [&](Result<Epoch> result) {
      release_locks(txn);
      locks.release();
      return result;
    };
    try {
      return finish(commit(txn, locks, body, last_run));
    } catch (const Stopped&) {
      return finish(*txn.failure);
    }
  }

  Result<void> lock_early(Txn& txn) override {
    return static_cast<LockSet*>(txn.warden)->take_writes();
  }

  bool reads_backups() const override { return false; }

 private:
  static Result<Epoch> commit(Txn& txn, LockSet& locks, Body& body, const Footprint& last_run) {
    const bool declared = !txn.accesses.empty();
    if (txn.mode.snapshot == kLatest) {
      recall_last_run(txn, last_run);
      if (txn.mode.alone) {
        TACTUS_TRY(locks.take_everything());
      } else if (declared || txn.mode.in_order) {
        TACTUS_TRY(locks.take_in_order());
      }
    }
    if (declared) fetch_declared(txn);
    body.run();
    TACTUS_TRY(locks.take_writes());
    TACTUS_TRY(lock_writes(txn));
    const EpochGuard epoch = enter_epoch(txn, txn.floor);
    if (txn.site.borrower != nullptr) txn.site.borrower->confirm_shared(txn, epoch.epoch());
    TACTUS_TRY(validate_unchanged(txn, epoch.epoch()));
    TACTUS_TRY_ASSIGN(const Version version, version_in(txn, epoch, next(txn.floor)));
    install(txn, version);
    return epoch.epoch();
  }
};

}  // namespace

std::unique_ptr<Protocol> make_two_pl() { return std::make_unique<TwoPl>(); }

}  // namespace tactus
