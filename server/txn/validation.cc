#include "server/txn/validation.h"

#include "server/txn/fetch.h"
#include "server/txn/scan.h"

namespace tactus {
namespace {

constexpr size_t kChecksPerRound = 1024;

// Rows that every node reads are extended this much further, so that most readers write nothing.
constexpr uint64_t kSharedRowSlack = 1024;

class Validation {
 public:
  Validation(Txn& txn, Epoch epoch, Version time)
      : txn_(txn), site_(txn.site), epoch_(epoch), time_(time) {}

  // Remote reads come last: a local conflict is found with no round trip.
  Result<void> run() {
    size_t remote = 0;
    for (Access* access : txn_.accesses) {
      if (!is_due(*access)) continue;
      if (!txn_.is_local(*access)) {
        ++remote;
      } else if (!surely_holds(*access) && !accept(*access, look_here(*access))) {
        txn_.blame = {ConflictCause::kReadChanged, access};
        return conflict();
      } else {
        txn_.interleave();
      }
    }
    for (const RangeRead& range : txn_.ranges) {
      if (range.confirmed) continue;
      if (!is_local(range)) {
        ++remote;
      } else if (!accept(range, site_.owner.scan(query_for(range.table, range.partition),
                                                 {range.from, range.to}, site_.page))) {
        txn_.blame = {ConflictCause::kRangeChanged};
        return conflict();
      }
    }
    return remote == 0 || check_remote(remote) ? Result<void>() : conflict();
  }

 private:
  // One remote row or range.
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
    return site_.layout[range.partition].role == Role::kPrimary;
  }

  bool is_due(const Access& access) const {
    if (!access.read || access.written() || access.confirmed) return false;
    if (!extends()) return true;
    return access.valid_until < time_ &&
           (txn_.is_local(access) ||
            site_.extensions.find(access.table, access.key.hash, access.seen) < time_);
  }

  Version extension_for(PartitionId partition) const {
    const Version further{raw(time_) + kSharedRowSlack};
    return extends() && partition == kEverywhere && epoch_of(further) == epoch_ ? further : time_;
  }

  Query query_for(TableId table, PartitionId partition) const {
    Query query = txn_.query(table, partition);
    query.extend_to = extension_for(partition);
    return query;
  }

  // The usual case, in the same order of steps as look_here().
  [[gnu::always_inline]] bool surely_holds(const Access& access) const {
    if (!access.seen.present()) return false;
    const RowRef ref = site_.owner.ref_of(access.row);
    if (extends()) raise_to(ref.row->rts, extension_for(access.partition));
    return ref.row->lock.load() == 0 && ref.row->stamp() == access.seen && ref.current();
  }

  [[gnu::noinline]] RowState look_here(const Access& access) {
    const Query query = query_for(access.table, access.partition);
    if (access.seen.present()) {
      if (const auto state =
              site_.owner.inspect(site_.owner.ref_of(access.row), query.lock, query.extend_to))
        return *state;
    }
    return site_.owner.check(query, access.key);
  }

  // A tombstone of an earlier epoch is as good as none: all of that epoch precedes this
  // transaction.
  bool accept(const Access& access, const RowState& now) {
    const bool same = now.stamp == access.seen || (!access.seen.present() && !now.stamp.present() &&
                                                   now.stamp.epoch() < epoch_);
    txn_.misjudged |= !same && access.assumed;
    return same && now.locked == 0;
  }

  bool accept(const RangeRead& range, const ScanSummary& now) const {
    return now.locked == 0 && now.digest.in(epoch_) == range.digest.in(epoch_);
  }

  [[gnu::noinline]] bool check_remote(size_t most) {
    const std::span<Access*> rows = txn_.allocate_array<Access*>(most);
    size_t count = 0;
    for (Access* access : txn_.accesses) {
      if (!txn_.is_local(*access) && is_due(*access) && count < most) rows[count++] = access;
    }
    // Where NICs alone may swap the lock words, the owner's CPU alone may swap the rts words.
    const FabricTraits& traits = site_.peers.traits();
    const bool one_sided = traits.one_sided && (traits.cpu_atomics || !extends());
    if (one_sided) locate(txn_, rows.first(count));

    const std::span<Check> checks = txn_.allocate_array<Check>(count + txn_.ranges.size());
    for (size_t i = 0; i < count; ++i) {
      Access& access = *rows[i];
      checks[i] = {
          .access = &access,
          .owner = txn_.placement(access).primary,
          .one_sided = one_sided && access.seen.present() && access.row.offset != Offset{}};
    }
    for (const RangeRead& range : txn_.ranges) {
      if (!is_local(range) && !range.confirmed)
        checks[count++] = {.range = &range, .owner = site_.layout[range.partition].primary};
    }
    for (size_t done = 0; done < count; done += kChecksPerRound) {
      if (!check_all(checks.subspan(done, std::min(kChecksPerRound, count - done)))) return false;
    }
    return true;
  }

  bool check_all(std::span<Check> checks) {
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
        txn_.blame = {
            check.range != nullptr ? ConflictCause::kRangeChanged : ConflictCause::kReadChanged,
            check.access};
        return false;
      }
    }
    return true;
  }

  void ask(const Check& check) {
    if (const RangeRead* const range = check.range) {
      ask_scan(txn_.round, check.owner, query_for(range->table, range->partition),
               {range->from, range->to});
    } else {
      const Access& access = *check.access;
      ask_fetch(txn_.round, check.owner, query_for(access.table, access.partition),
                access.key.bytes);
    }
  }

  void post_epoch(Check& check) {
    check.entered = site_.epochs.entered_by(check.owner);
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

  // False on a conflict. Leaves the check undone if it must be made again.
  bool collect(Check& check) {
    Reader& replies = txn_.round.replies(check.owner);
    if (check.range != nullptr) {
      replies.sized();
      check.done = true;
      return accept(*check.range, replies.fixed<ScanSummary>());
    }
    Access& access = *check.access;
    if (!check.one_sided) {
      const auto now = replies.fixed<RowState>();
      replies.sized();
      return finish(check, accept(access, now));
    }
    if (check.header.incarnation != access.row.incarnation ||
        !accept(access, {.stamp = check.header.stamp,
                         .locked = site_.words.is_locked(check.lock, txn_.lock_word)})) {
      return false;
    }
    if (check.entered < epoch_) {
      check.one_sided = false;  // A request makes the owner enter the epoch.
      return true;
    }
    const bool extended = check.old_rts == raw(access.row.rts) || check.old_rts >= raw(time_);
    if (extended) return finish(check, true);
    access.row.rts = Version{check.old_rts};
    return true;
  }

  bool finish(Check& check, bool accepted) {
    check.done = true;
    const Access& access = *check.access;
    if (accepted && extends() && access.seen.present()) {
      site_.extensions.remember(access.table, access.key.hash, access.seen, time_);
    }
    return accepted;
  }

  Txn& txn_;
  Site& site_;
  Epoch epoch_;
  Version time_;
};

}  // namespace

Result<void> validate_unchanged(Txn& txn, Epoch epoch) {
  return Validation(txn, epoch, Version{}).run();
}

Result<void> validate_until(Txn& txn, Version time) {
  return Validation(txn, epoch_of(time), time).run();
}

}  // namespace tactus
