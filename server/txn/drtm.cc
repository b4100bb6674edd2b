// DrTM: remote rows are locked or leased, and local ones are left to a region. With RTM the region
// is a hardware transaction around the procedure; without, it is a check of versions under the
// locks.
#include "common/routing.h"
#include "server/txn/fetch.h"
#include "server/txn/install.h"
#include "server/txn/lease.h"
#include "server/txn/locking.h"
#include "server/txn/protocol.h"
#include "server/txn/region.h"
#include "server/txn/validation.h"

namespace tactus {
namespace {

constexpr int kMaxRegions = 4;

template <typename Wanted>
std::span<Access*> select(Txn& txn, Wanted wanted) {
  const std::span<Access*> chosen = txn.allocate_array<Access*>(txn.accesses.size());
  const auto end = std::copy_if(txn.accesses.begin(), txn.accesses.end(), chosen.begin(),
                                [&](const Access* access) { return wanted(*access); });
  return {chosen.begin(), end};
}

bool is_remote(const Txn& txn, const Access& access) {
  return !txn.is_local(access) || (access.written() && txn.placement(access).owners.size() > 1);
}

// Locks the remote rows that will be written, and leases those that will only be read.
Result<void> acquire_remote(Txn& txn) {
  const auto will_write = [](const Access& access) {
    return access.written() || access.intends_write;
  };
  if (txn.site.layout.peers().empty()) return {};
  TACTUS_TRY(lock_without_waiting(txn, select(txn, [&](const Access& access) {
                                    return is_remote(txn, access) && will_write(access);
                                  })));
  take_leases(txn, select(txn, [&](const Access& access) {
                return is_remote(txn, access) && access.fetched && !will_write(access);
              }));
  return {};
}

// A reader that has lost a conflict leases all its rows, local ones too, and needs no region.
bool lease_all_reads(Txn& txn, const Footprint& last_run) {
  const auto& rows = last_run.rows;
  if (rows.empty() || !txn.locks.empty() ||
      std::any_of(rows.begin(), rows.end(),
                  [](const Footprint::Row& row) { return row.written; })) {
    return false;
  }
  const std::span<Access*> reads = txn.allocate_array<Access*>(rows.size());
  for (size_t i = 0; i < rows.size(); ++i) {
    reads[i] = &txn.access(rows[i].table, rows[i].partition, {rows[i].key, hash_key(rows[i].key)});
  }
  fetch(txn, reads, kLatest);
  take_leases(txn, reads);
  return true;
}

Row& local_row(const Txn& txn, const Access& access) {
  return *txn.site.owner.ref_of(access.row).row;
}

// The region's last act. If no local row that it used is locked, it locks those that it writes,
// with plain stores: the hardware makes them atomic with its reads. False if it lacks a row or a
// lock.
bool claim_local_rows(Txn& txn) {
  const LockWords& words = txn.site.words;
  for (Access* access : txn.accesses) {
    const bool found_here =
        txn.is_local(*access) && access->fetched && access->row.offset != Offset{};
    const uint64_t word =
        found_here ? local_row(txn, *access).lock.load(std::memory_order_relaxed) : 0;
    if (access->read && words.is_locked(word, txn.lock_word)) return false;
    if (!access->written()) continue;
    for (const Lock& lock : locks_of(txn, *access)) {
      const bool claimable = found_here && word == 0 && access->locks.size() == 1 &&
                             txn.site.owner.ref_of(access->row).current();
      if (!lock.held && !claimable) return false;
    }
  }
  if (txn.region == nullptr || txn.locks.capacity() - txn.locks.size() < txn.writes.size())
    return false;
  for (Access* access : txn.writes) {
    if (!access->written() || access->locks.front().held) continue;
    Lock& lock = access->locks.front();
    local_row(txn, *access).lock.store(txn.lock_word, std::memory_order_relaxed);
    lock.row =
        *txn.site.owner.inspect(txn.site.owner.ref_of(access->row), txn.lock_word, Version{});
    lock.held = true;
    txn.locks.push_back(&lock);
  }
  return true;
}

class Drtm final : public Protocol {
 public:
  explicit Drtm(const Site& site) : region_(make_region(site.settings.rtm, site.chaos)) {
    // A NIC's swap that is not atomic against the CPU could also undo a region's store.
    if (!site.peers.traits().cpu_atomics) region_.reset();
  }

  Result<Epoch> run(Txn& txn, Body& body, const Footprint& last_run) override {
    const bool lease_only = lease_all_reads(txn, last_run);
    if (!txn.accesses.empty()) TACTUS_TRY(acquire_remote(txn));
    for (int tries = 0;
         region_ && !lease_only && txn.mode.snapshot == kLatest && tries < kMaxRegions; ++tries) {
      txn.restart();
      if (!region_->begin()) continue;
      txn.region = region_.get();
      body.run();
      const bool whole = txn.region != nullptr;
      if (whole && !region_->survives()) {
        txn.region = nullptr;
        continue;
      }
      const bool claimed = whole && claim_local_rows(txn);
      const Epoch entered = txn.site.gate.entered();
      txn.leave_region();
      if (claimed) return commit(txn, txn.chopped ? Epoch{} : entered);
      // The run has shown what the next one needs: remote rows, and placeholders for its inserts.
      TACTUS_TRY(acquire_remote(txn));
      if (txn.writes.empty()) return commit(txn, Epoch{});
      TACTUS_TRY(lock_without_waiting(txn, select(txn, [](const Access& access) {
                                        return access.written() &&
                                               (!access.fetched || access.row.offset == Offset{});
                                      })));
    }
    if (region_ && !lease_only) txn.restart();
    body.run();
    TACTUS_TRY(acquire_remote(txn));
    TACTUS_TRY(lock_without_waiting(txn, txn.writes));
    return commit(txn, Epoch{});
  }

  // The next piece has a region of its own, so the earlier ones' reads are left to validation.
  Result<void> end_piece(Txn& txn) override {
    const bool in_region = txn.region != nullptr;
    txn.leave_region();
    txn.chopped = true;
    TACTUS_TRY(lock_without_waiting(txn, txn.writes));
    if (in_region && region_->begin()) txn.region = region_.get();
    return {};
  }

  // A lease is taken at the primary, which has the row anyway.
  bool reads_backups() const override { return false; }

 private:
  // With the write set locked. `region_epoch` was open when a region checked all the local reads.
  static Result<Epoch> commit(Txn& txn, Epoch region_epoch) {
    TACTUS_TRY(check_writes(txn));
    const EpochGuard epoch = enter_epoch(txn, txn.floor);
    if (epoch.epoch() == region_epoch) {
      for (Access* access : txn.accesses)
        access->confirmed = txn.is_local(*access) && access->seen.present();
    }
    confirm_leases(txn, epoch.epoch());
    TACTUS_TRY(validate_unchanged(txn, epoch.epoch()));
    TACTUS_TRY_ASSIGN(const Version version, version_in(txn, epoch, next(txn.floor)));
    install(txn, version);
    return epoch.epoch();
  }

  std::unique_ptr<Region> region_;
};

}  // namespace

std::unique_ptr<Protocol> make_drtm(const Site& site) { return std::make_unique<Drtm>(site); }

}  // namespace tactus
