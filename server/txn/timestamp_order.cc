// Basic timestamp ordering. A transaction takes its time when it first reads a user's row. It may
// read no version written after that time, and overwrite none that was read after it. Writes are
// buffered, so nobody reads one that may yet be undone.
#include <algorithm>

#include "server/txn/fetch.h"
#include "server/txn/install.h"
#include "server/txn/locking.h"
#include "server/txn/protocol.h"
#include "server/txn/scan.h"
#include "server/txn/validation.h"
#include "server/txn/warden.h"

namespace tactus {
namespace {

// A locked row has a write pending, whose time is not known. Its writer may be waiting too.
constexpr unsigned kWaitsForWriter = 4;
constexpr Duration kWriterWait = std::chrono::microseconds(10);

constexpr size_t kStampBatchBytes = size_t{1} << 20;

// Hands out times that no other worker of the view does. The epoch is their high bits.
class Timestamps {
 public:
  Timestamps(const Site& site, unsigned worker)
      : stride_(site.layout.members().size() * site.settings.workers),
        place_((std::ranges::find(site.layout.members(), site.layout.self()) -
                site.layout.members().begin()) *
                   site.settings.workers +
               worker) {}

  // Later times will be after this one.
  void observe(Version time) { last_ = std::max(last_, time); }

  // A time in the open epoch, after all that the transaction has seen.
  Result<Version> take(Txn& txn, const EpochGuard& epoch) {
    const uint64_t least =
        raw(std::max({next(last_), next(txn.floor), first_version_of(epoch.epoch())}));
    TACTUS_TRY_ASSIGN(
        last_,
        version_in(txn, epoch, Version{least + (place_ + stride_ - least % stride_) % stride_}));
    return last_;
  }

 private:
  uint64_t stride_;
  uint64_t place_;
  Version last_{};
};

class TimedRun final : public Warden {
 public:
  TimedRun(Txn& txn, Timestamps& timestamps)
      : txn_(txn), site_(txn.site), timestamps_(timestamps) {}

  Result<Version> time() {
    if (time_ != Version{}) return time_;
    const EpochGuard epoch = site_.epochs.enter(epoch_of(txn_.floor));
    TACTUS_TRY_ASSIGN(time_, timestamps_.take(txn_, epoch));
    return time_;
  }

  void read(std::span<Access* const> accesses) override {
    std::array<Access*, kFetchBatch> rows;
    auto end = std::ranges::copy_if(accesses, rows.begin(), [this](const Access* row) {
                 return txn_.is_local(*row);
               }).out;
    fetch_unguarded(txn_, {rows.begin(), end}, kLatest);
    end = std::ranges::copy_if(accesses, rows.begin(), [this](Access* row) {
            return !txn_.is_local(*row) || !stamp_quickly(*row);
          }).out;
    for (unsigned waits = 0; end != rows.begin(); ++waits) {
      if (waits > 0) await_writer(waits, rows.front());
      read_at_primaries({rows.begin(), end});
      end = std::remove_if(rows.begin(), end, [](const Access* row) { return row->confirmed; });
    }
  }

  ScanPage scan(const Query& unstamped, const Range& range) override {
    const Query query = stamped(unstamped);
    const NodeId owner = site_.layout[query.partition].primary;
    for (unsigned waits = 1;; await_writer(waits++, nullptr)) {
      ScanPage page;
      if (owner == site_.layout.self()) {
        site_.page.clear();
        page.summary = site_.owner.scan(query, range, site_.page);
        page.rows = site_.page.view();
      } else {
        ask_scan(txn_.round, owner, query, range);
        txn_.round.wait();
        Reader& reply = txn_.round.replies(owner);
        page = {reply.sized(), reply.fixed<ScanSummary>()};
      }
      refuse_if_later(page.summary.digest.newest, nullptr);
      if (page.summary.locked == 0) return page;
    }
  }

 private:
  Query stamped(Query query) {
    const Result<Version> now = time();
    if (!now.ok()) txn_.stop(now.error());
    query.extend_to = *now;
    return query;
  }

  // For a row of this node that has just been fetched.
  bool stamp_quickly(Access& access) {
    timestamps_.observe(access.seen.version());
    if (!access.seen.present()) return false;
    const Query query = stamped(txn_.query(access.table, access.partition));
    refuse_if_later(access.seen.version(), &access);
    const auto now = site_.owner.inspect(site_.owner.ref_of(access.row), query.lock, time_);
    if (!now || now->locked != 0 || now->stamp != access.seen) return false;
    access.valid_until = time_;
    return access.confirmed = true;
  }

  void read_at_primaries(std::span<Access* const> rows) {
    const auto query_for = [this](const Access& row) {
      Query query = stamped(txn_.query(row.table, row.partition));
      query.wants_values = true;
      return query;
    };
    for (const Access* row : rows) {
      if (!txn_.is_local(*row))
        ask_fetch(txn_.round, row->placement->primary, query_for(*row), row->key.bytes);
    }
    txn_.round.wait();
    for (Access* row : rows) {
      if (txn_.is_local(*row)) {
        site_.page.clear();
        site_.owner.answer_fetch(query_for(*row), row->key, site_.page);
        Reader reply(site_.page.view());
        take_fetched(txn_, *row, reply);
      } else {
        take_fetched(txn_, *row, txn_.round.replies(row->placement->primary));
      }
      refuse_if_later(row->seen.version(), row);
      row->confirmed = row->row.locked == 0;
    }
  }

  void refuse_if_later(Version written, const Access* row) {
    if (written < time_) return;
    timestamps_.observe(written);
    txn_.blame = {ConflictCause::kTooLate, row};
    txn_.stop(conflict());
  }

  void await_writer(unsigned waits, const Access* row) {
    if (waits <= kWaitsForWriter) return site_.scheduler.sleep(kWriterWait * (1U << waits));
    txn_.blame = {ConflictCause::kLockBusy, row};
    txn_.stop(conflict());
  }

  Txn& txn_;
  Site& site_;
  Timestamps& timestamps_;
  Version time_{};
};

bool is_blind(const Access& access) {
  return !access.read && access.change.kind != Change::Kind::kAdd &&
         access.unchanged_since == kLatest && !is_system_table(access.table);
}

// A write that depends on its row counts as a read of it, or the Thomas write rule could drop an
// earlier write that it should have seen. The notice reaches the primary before the install.
void stamp_rewritten(Txn& txn, Version time) {
  Site& site = txn.site;
  for (const Access* access : txn.writes) {
    if (!access->written() || is_blind(*access) || is_system_table(access->table)) continue;
    const Lock& lock = access->locks.front();
    if (lock.row.rts >= time) continue;
    if (lock.node == site.layout.self()) {
      raise_to(site.owner.ref_of(lock.row).row->rts, time);
      continue;
    }
    Query query = txn.query(access->table, access->partition);
    query.extend_to = time;
    Buffer& notices = txn.round.ask(lock.node);
    notices.put_fixed(RequestKind::kStamp);
    notices.put_fixed(query);
    notices.put_sized(access->key.bytes);
    if (notices.size() >= kStampBatchBytes) txn.round.tell();
  }
  txn.round.tell();
}

class TimestampOrder final : public Protocol {
 public:
  TimestampOrder(const Site& site, unsigned worker) : timestamps_(site, worker) {}

  Result<void> prepare(Txn& txn, const Footprint& last_run) override {
    return txn.mode.in_order ? Protocol::prepare(txn, last_run) : Result<void>();
  }

  Result<Epoch> run(Txn& txn, Body& body, const Footprint& /*last_run*/) override {
    Version time{};
    if (txn.mode.in_order) {
      body.run();
    } else {
      TimedRun run(txn, timestamps_);
      const WardenScope scope(txn, run);
      fetch_declared(txn);
      body.run();
      TACTUS_TRY_ASSIGN(time, run.time());
    }
    const Version newest_read = txn.floor;
    TACTUS_TRY(lock_writes(txn));
    const Version overwritten = last_time_of_overwritten(txn);
    timestamps_.observe(std::max(txn.floor, overwritten));
    const EpochGuard epoch = enter_epoch(txn, std::max(txn.floor, overwritten));
    if (epoch_of(time) == epoch.epoch() && newest_read < time) {
      TACTUS_TRY(order_writes(txn, time));
    } else {
      TACTUS_TRY_ASSIGN(time, restart_in(txn, epoch));
    }
    TACTUS_TRY(validate_until(txn, time));
    stamp_rewritten(txn, time);
    install(txn, time);
    return epoch.epoch();
  }

  bool reads_backups() const override { return false; }

 private:
  // All these times are of one epoch, so no rollback can undo the write that replaces a dropped
  // one.
  static Result<void> order_writes(Txn& txn, Version time) {
    for (Access* access : txn.writes) {
      if (!access->written()) continue;
      const bool read_later =
          std::ranges::any_of(access->locks, [&](const Lock& lock) { return lock.row.rts > time; });
      const bool written_later = access->locks.front().row.stamp.version() > time;
      if (read_later || (written_later && !is_blind(*access))) {
        txn.blame = {ConflictCause::kTooLate, access};
        return conflict();
      }
      if (written_later) txn.change(*access, {});  // The Thomas write rule.
    }
    return {};
  }

  // The epoch of its time has closed, or it has had none, so the transaction starts again with a
  // new one. If its reads then still hold the procedure would do the same, and need not run.
  Result<Version> restart_in(Txn& txn, const EpochGuard& epoch) {
    for (Access* access : txn.accesses) access->confirmed = false;
    for (RangeRead& range : txn.ranges) range.confirmed = false;
    return timestamps_.take(txn, epoch);
  }

  Timestamps timestamps_;
};

}  // namespace

std::unique_ptr<Protocol> make_timestamp_order(const Site& site, unsigned worker) {
  return std::make_unique<TimestampOrder>(site, worker);
}

}  // namespace tactus
