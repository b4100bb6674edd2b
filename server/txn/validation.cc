#include "server/txn/validation.h"

#include "server/txn/remote_search.h"
#include "server/txn/row_requests.h"

namespace tactus {
namespace {

constexpr size_t kChecksPerRound = 1024;

// Rows that every node reads are extended this much further, so that most readers write nothing.
constexpr uint64_t kSharedRowSlack = 1024;

class Validation {
 public:
  // `time` is zero, and `extensions` null, unless the transaction commits at a logical time.
  Validation(Txn& txn, Epoch epoch, Version time, ExtensionCache* extensions)
      : txn_(txn), worker_(txn.worker), epoch_(epoch), time_(time), extensions_(extensions) {}

  // Remote reads come last: a local conflict is found with no round trip.
  Result<void> run() {
    size_t remote = 0;
    for (Access* access : txn_.accesses) {
      if (!is_due(*access)) continue;
      if (!access->is_local()) {
        ++remote;
      } else if (!holds_here(*access)) {
        return txn_.lose(ConflictCause::kReadChanged, access);
      } else {
        txn_.maybe_switch_fiber();
      }
    }
    for (const RangeRead& range : txn_.ranges) {
      if (range.confirmed) continue;
      if (!is_local(range)) {
        ++remote;
      } else if (!accept(range,
                         worker_.rows
                             .scan(query_for(range.table, range.partition), {range.from, range.to})
                             .summary)) {
        return txn_.lose(ConflictCause::kRangeChanged);
      }
    }
    return remote == 0 ? Result<void>() : check_remote(remote);
  }

 private:
  // The check of one remote row or range. The last four fields receive one-sided results.
  struct Check {
    Access* access = nullptr;
    const RangeRead* range = nullptr;
    NodeId owner{};
    bool one_sided = false;
    bool done = false;
    Epoch entered{};
    uint64_t old_rts = 0;
    uint64_t lock = 0;
    RowHeader header{};
  };

  bool extends() const { return time_ != Version{}; }
  bool is_local(const RangeRead& range) const {
    return worker_.view[range.partition].role == Role::kPrimary;
  }

  bool is_due(const Access& access) const {
    if (!access.read || access.written() || access.confirmed) return false;
    if (!extends()) return true;
    return access.valid_until < time_ && (access.is_local() || extensions_->find(access) < time_);
  }

  Version extension_for(PartitionId partition) const {
    const Version further{raw(time_) + kSharedRowSlack};
    return extends() && partition == kEverywhere && epoch_of(further) == epoch_ ? further : time_;
  }

  RowQuery query_for(TableId table, PartitionId partition) const {
    RowQuery query = txn_.query(table, partition);
    query.extend_to = extension_for(partition);
    return query;
  }

  // A row that was present is checked where it was found. If it has been freed since, or was
  // absent, its key is looked up again.
  [[gnu::always_inline]] bool holds_here(const Access& access) {
    if (access.seen.present()) {
      const auto now = worker_.rows.inspect(worker_.rows.ref_of(access.row), txn_.lock_word,
                                            extension_for(access.partition));
      if (now) return accept(access, *now);
    }
    return accept(access,
                  worker_.rows.check(query_for(access.table, access.partition), access.key));
  }

  // A key that was absent still counts as unchanged if it now has a tombstone of an earlier epoch,
  // because all of that epoch precedes this transaction.
  [[gnu::always_inline]] bool accept(const Access& access, const RowState& now) {
    const bool same = now.stamp == access.seen || (!access.seen.present() && !now.stamp.present() &&
                                                   now.stamp.epoch() < epoch_);
    if (!same && access.assumed) txn_.speculation_failed = true;
    return same && now.locked == 0;
  }

  bool accept(const RangeRead& range, const ScanSummary& now) const {
    return now.locked == 0 && now.digest.in(epoch_) == range.digest.in(epoch_);
  }

  [[gnu::noinline]] Result<void> check_remote(size_t most) {
    const std::span<Access*> rows = txn_.allocate_array<Access*>(most);
    size_t count = 0;
    for (Access* access : txn_.accesses) {
      if (!access->is_local() && is_due(*access) && count < most) rows[count++] = access;
    }
    // Where NICs alone may swap the lock words, the owner's CPU alone may swap the rts words.
    const FabricTraits& traits = worker_.peers.traits();
    const bool one_sided = traits.one_sided && (traits.cpu_atomics || !extends());
    if (one_sided) locate(txn_, rows.first(count));

    const std::span<Check> checks = txn_.allocate_array<Check>(count + txn_.ranges.size());
    for (size_t i = 0; i < count; ++i) {
      Access& access = *rows[i];
      checks[i] = {
          .access = &access,
          .owner = access.placement->primary,
          .one_sided = one_sided && access.seen.present() && access.row.offset != Offset{}};
    }
    for (const RangeRead& range : txn_.ranges) {
      if (!is_local(range) && !range.confirmed)
        checks[count++] = {.range = &range, .owner = worker_.view[range.partition].primary};
    }
    const size_t per_round = shrinkable(worker_.chaos, "txn.checks_per_round", kChecksPerRound);
    for (size_t done = 0; done < count; done += per_round) {
      TACTUS_TRY(check_all(checks.subspan(done, std::min(per_round, count - done))));
    }
    return {};
  }

  // A one-sided check reads, with a fence between each and the next: the epoch that the owner has
  // entered, the lock word (after raising the rts), and the stamp. LocalRows gives the reasons for
  // the order of the last two.
  Result<void> check_all(std::span<Check> checks) {
    while (
        std::any_of(checks.begin(), checks.end(), [](const Check& check) { return !check.done; })) {
      for (const auto pass :
           {&Validation::post_epoch, &Validation::post_lock, &Validation::post_stamp}) {
        for (Check& check : checks) {
          if (!check.done && check.one_sided) (this->*pass)(check);
        }
        txn_.round.fence();
      }
      for (const Check& check : checks) {
        if (!check.done && !check.one_sided) ask(check);
      }
      txn_.round.wait();
      for (Check& check : checks) {
        if (check.done || collect(check)) continue;
        return txn_.lose(
            check.range != nullptr ? ConflictCause::kRangeChanged : ConflictCause::kReadChanged,
            check.access);
      }
    }
    return {};
  }

  void ask(const Check& check) {
    if (const RangeRead* const range = check.range) {
      request_scan(txn_.round, check.owner, query_for(range->table, range->partition),
                   {range->from, range->to});
    } else {
      const Access& access = *check.access;
      request_fetch(txn_.round, check.owner, query_for(access.table, access.partition),
                    access.key.bytes);
    }
  }

  void post_epoch(Check& check) {
    check.entered = worker_.epochs.entered_by(check.owner);
    if (check.entered >= epoch_) return;
    txn_.round.read(check.owner, kEpochWordOffset, sizeof check.entered, &check.entered);
  }

  void post_lock(Check& check) {
    const RowState& row = check.access->row;
    check.old_rts = raw(row.rts);
    if (row.rts < time_) {
      txn_.round.cas(check.owner, offset_by(row.offset, offsetof(RowHeader, rts)), raw(row.rts),
                     raw(time_), &check.old_rts);
    }
    txn_.round.read(check.owner, row.offset, sizeof check.lock, &check.lock);
  }

  void post_stamp(Check& check) {
    txn_.round.read(check.owner, check.access->row.offset, sizeof check.header, &check.header);
  }

  // Returns false on a conflict. Leaves the check undone if it must be made again.
  bool collect(Check& check) {
    Reader& replies = txn_.round.replies(check.owner);
    if (check.range != nullptr) {
      check.done = true;
      return accept(*check.range, take_page(replies).summary);
    }
    Access& access = *check.access;
    if (!check.one_sided) {
      const auto now = replies.fixed<RowState>();
      replies.sized();
      return finish(check, accept(access, now));
    }
    if (check.header.incarnation != access.row.incarnation ||
        !accept(access, {.stamp = check.header.stamp,
                         .locked = worker_.lock_words.is_locked(check.lock, txn_.lock_word)})) {
      return false;
    }
    if (check.entered < epoch_) {
      check.one_sided = false;  // A request makes the owner enter the epoch.
      return true;
    }
    const bool extended = check.old_rts == raw(access.row.rts) || check.old_rts >= raw(time_);
    if (extended) return finish(check, true);
    access.row.rts = Version{check.old_rts};  // Another reader raised it first, but not far enough.
    return true;
  }

  bool finish(Check& check, bool accepted) {
    check.done = true;
    const Access& access = *check.access;
    if (accepted && extends() && access.seen.present()) {
      extensions_->remember(access, time_);
    }
    return accepted;
  }

  Txn& txn_;
  WorkerContext& worker_;
  Epoch epoch_;
  Version time_;
  ExtensionCache* extensions_;
};

}  // namespace

Result<void> validate_unchanged(Txn& txn, Epoch epoch) {
  return Validation(txn, epoch, Version{}, nullptr).run();
}

Result<void> validate_until(Txn& txn, Version time, ExtensionCache& extensions) {
  return Validation(txn, epoch_of(time), time, &extensions).run();
}

}  // namespace tactus
