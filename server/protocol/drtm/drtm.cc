// DrTM (Wei et al., SOSP 2015). A transaction has three phases:
//
//   Start     lock the remote rows that it writes, and lease those that it reads
//   LocalTX   run the procedure in a region, which makes its use of local rows atomic
//   Commit    confirm the leases, write back and unlock
//
// The region is a hardware transaction where the CPU has RTM. Elsewhere, and after repeated aborts,
// it is software: the procedure runs unprotected, and its local rows are then locked and validated.
//
// The paper knows a transaction's rows in advance. Here they are only those that the procedure
// declares or an earlier attempt has used, so Start is repeated for the rows that LocalTX turns up.
#include "server/protocol/drtm/leases.h"
#include "server/protocol/drtm/region.h"
#include "server/protocol/make_protocol.h"
#include "server/txn/fetch.h"
#include "server/txn/install.h"
#include "server/txn/locking.h"
#include "server/txn/validation.h"
#include "server/txn/write_checks.h"

namespace tactus {
namespace {

constexpr int kMaxHardwareAttempts = 4;

// Passed to commit() when no region has checked the local reads.
constexpr Epoch kUnchecked{};

bool is_remote(const Access& access) {
  return !access.is_local() || (access.written() && access.placement->owners.size() > 1);
}

bool will_write(const Access& access) { return access.written() || access.intends_write; }

// Reads never come from a backup, because a lease is taken at the primary, which has the row
// anyway.
class Drtm final : public Protocol {
 public:
  // `htm` is null if every region is software.
  Drtm(Txn& txn, Duration lease, Htm* htm) : Protocol(txn), leases_(txn, lease) {
    if (htm != nullptr) region_.emplace(txn, *htm);
  }

  Result<Epoch> run(TxnBody& body, const Footprint& last_run) override {
    leases_.clear();
    TACTUS_TRY(prepare_known_rows(last_run));
    if (is_read_only(last_run)) return run_read_only(body, last_run);
    TACTUS_TRY(start());
    if (region_ && txn_.mode.snapshot == kLatest) return run_in_hardware(body);
    return run_in_software(body);
  }

  void release_memory() override { leases_.clear(); }

  // Each piece has a region of its own, and keeps its locks until the commit.
  Result<void> end_piece() override {
    const bool in_region = region_ && region_->is_open();
    if (in_region) region_->close();
    chopped_ = true;
    TACTUS_TRY(lock_without_waiting(txn_, txn_.writes));
    if (in_region) region_->open();
    return {};
  }

 private:
  enum class LocalTx : uint8_t {
    kCommitted,   // The region covered the procedure, and has locked the local writes.
    kAborted,     // The hardware aborted the region.
    kIncomplete,  // The procedure ran to its end, but needed a row or a lock that Start had not
                  // got.
  };

  Result<void> start() {
    if (txn_.worker.view.peers().empty() || txn_.accesses.empty()) return {};
    TACTUS_TRY(lock_without_waiting(
        txn_, select([](const Access& row) { return is_remote(row) && will_write(row); })));
    // A snapshot's reads are not validated. A lease on one would only hold up writers, and this run
    // too if it goes on to write the row.
    if (txn_.mode.snapshot != kLatest) return {};
    leases_.take(select(
        [](const Access& row) { return is_remote(row) && row.fetched && !will_write(row); }));
    return {};
  }

  Result<Epoch> run_in_hardware(TxnBody& body) {
    for (int attempt = 0; attempt < kMaxHardwareAttempts; ++attempt) {
      Epoch checked_in = kUnchecked;
      const LocalTx result = local_tx(body, checked_in);
      if (result == LocalTx::kCommitted) return commit(checked_in);
      if (result == LocalTx::kAborted) continue;
      TACTUS_TRY(start());
      if (txn_.writes.empty()) return commit(kUnchecked);
      TACTUS_TRY(lock_unseen_writes());
    }
    txn_.restart();
    return run_in_software(body);
  }

  // Sets `checked_in` to the epoch that was open when one region checked all the local reads.
  LocalTx local_tx(TxnBody& body, Epoch& checked_in) {
    txn_.restart();
    chopped_ = false;
    if (!region_->open()) return LocalTx::kAborted;
    body.run();
    if (region_->was_aborted()) return LocalTx::kAborted;
    const bool claimed = region_->claim_local_rows();
    if (!chopped_) checked_in = txn_.worker.gate.entered();
    region_->close();
    return claimed ? LocalTx::kCommitted : LocalTx::kIncomplete;
  }

  // A region cannot insert into an index, so rows that are new, or were written without being read,
  // are locked ahead of the next attempt.
  Result<void> lock_unseen_writes() {
    return lock_without_waiting(txn_, select([](const Access& row) {
                                  return row.written() &&
                                         (!row.fetched || row.row.offset == Offset{});
                                }));
  }

  Result<Epoch> run_in_software(TxnBody& body) {
    body.run();
    TACTUS_TRY(start());
    TACTUS_TRY(lock_without_waiting(txn_, txn_.writes));
    return commit(kUnchecked);
  }

  // Whether the call has lost a conflict in a run that only read, and is not in the fallback.
  bool is_read_only(const Footprint& last_run) const {
    return !last_run.empty() && txn_.locks.empty() && txn_.mode.snapshot == kLatest &&
           std::ranges::none_of(last_run, &FootprintRow::written);
  }

  // The paper's read-only transaction leases all its rows, local ones too, and needs no region.
  Result<Epoch> run_read_only(TxnBody& body, const Footprint& last_run) {
    const std::span<Access*> reads = txn_.allocate_array<Access*>(last_run.size());
    for (size_t i = 0; i < reads.size(); ++i) reads[i] = &access_to(txn_, last_run[i]);
    fetch(txn_, reads, kLatest);
    leases_.take(reads);
    TACTUS_TRY(start());
    return run_in_software(body);
  }

  // The write set is locked. A region's check of the local reads stands only if the transaction
  // commits in the epoch in which it was made. Whatever neither that nor a lease confirms is
  // validated.
  Result<Epoch> commit(Epoch checked_in) {
    TACTUS_TRY(check_writes(txn_));
    const EpochGuard epoch = enter_epoch(txn_, txn_.newest_seen);
    if (epoch.epoch() == checked_in) {
      for (Access* row : txn_.accesses) row->confirmed = row->is_local() && row->seen.present();
    }
    leases_.confirm(epoch.epoch());
    TACTUS_TRY(validate_unchanged(txn_, epoch.epoch()));
    TACTUS_TRY_ASSIGN(const Version version, version_in(txn_, epoch, next(txn_.newest_seen)));
    install(txn_, version);
    return epoch.epoch();
  }

  template <typename Wanted>
  std::span<Access*> select(Wanted wanted) {
    const std::span<Access*> chosen = txn_.allocate_array<Access*>(txn_.accesses.size());
    const auto end = std::copy_if(txn_.accesses.begin(), txn_.accesses.end(), chosen.begin(),
                                  [&](const Access* access) { return wanted(*access); });
    return {chosen.begin(), end};
  }

  Leases leases_;
  std::optional<Region> region_;
  bool chopped_ =
      false;  // The procedure has ended a piece, so no one region has covered all of it.
};

class DrtmWorker final : public WorkerProtocol {
 public:
  DrtmWorker(const ClusterSettings& settings, WorkerContext& worker, unsigned /*number*/)
      : lease_(settings.lease), htm_(usable_htm(settings, worker.peers.traits(), worker.chaos)) {}

  std::unique_ptr<Protocol> for_fiber(Txn& txn) override {
    return std::make_unique<Drtm>(txn, lease_, htm_.get());
  }

 private:
  Duration lease_;
  std::unique_ptr<Htm> htm_;
};

}  // namespace

std::unique_ptr<NodeProtocol> make_drtm(const ProtocolEnvironment& environment) {
  return std::make_unique<IndependentWorkers<DrtmWorker>>(environment.settings);
}

}  // namespace tactus
