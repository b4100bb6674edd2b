#include "server/txn/write_checks.h"

#include "common/decimal_text.h"
#include "server/txn/admission.h"
#include "server/txn/fetch.h"
#include "server/txn/locking.h"

namespace tactus {
namespace {

// Whether the access is an addition, and the locked version's value has not been fetched.
bool lacks_addend(const Access& access) {
  return access.change.kind == Change::Kind::kAdd &&
         (!access.fetched || access.seen != access.locks.front().row.stamp);
}

// Fetches the first of the writes from its primary. If that is remote, the same round trip serves
// the next few additions too, except those that were read: fetching would hide a change from their
// check.
void fetch_addends(Txn& txn, std::span<Access* const> writes) {
  const ReadSources sources = txn.sources;
  txn.sources = {.policy = sources.policy};
  if (writes.front()->is_local()) {
    fetch(txn, *writes.front(), kLatest);
  } else {
    std::array<Access*, kFetchBatch> rows;
    const auto is_due = [&](const Access* row) {
      return row == writes.front() || (!row->read && lacks_addend(*row));
    };
    const auto end = std::ranges::copy_if(writes.first(std::min(writes.size(), kFetchBatch)),
                                          rows.begin(), is_due)
                         .out;
    fetch(txn, {rows.begin(), end}, kLatest);
  }
  txn.sources = sources;
}

// Computes the sum of the first of the writes, which is an addition.
Result<void> take_sum(Txn& txn, std::span<Access* const> writes) {
  Access& access = *writes.front();
  if (lacks_addend(access)) fetch_addends(txn, writes);
  const auto sum = DecimalText::sum(
      access.seen.present() ? std::optional(access.value) : std::nullopt, access.change.amount);
  if (!sum) {
    txn.speculation_failed =
        true;  // The next run reads the row, and reports it like any bad input.
    return conflict();
  }
  access.change.value = txn.copy(sum->view());
  return {};
}

}  // namespace

Result<void> lock_writes(Txn& txn) {
  TACTUS_TRY(lock_without_waiting(txn, txn.writes));
  return check_writes(txn);
}

Result<void> check_writes(Txn& txn) {
  for (size_t place = 0; place < txn.writes.size(); ++place) {
    Access* const access = txn.writes[place];
    if (!access->written()) continue;
    for (const RowLock& lock : access->locks) {
      const Stamp now = lock.row.stamp;
      if ((access->read && now != access->seen && (now.present() || access->seen.present())) ||
          now.epoch() > access->unchanged_since) {
        txn.speculation_failed |= access->assumed;
        return txn.lose(ConflictCause::kWriteChanged, access);
      }
      txn.newest_seen = std::max(txn.newest_seen, now.version());
    }
    if (access->change.kind == Change::Kind::kAdd)
      TACTUS_TRY(take_sum(txn, std::span(txn.writes).subspan(place)));
  }
  return admit_writes(txn);
}

// Each lock read its row's rts after it was taken, so no reader can have extended it since.
Version last_time_of_overwritten(const Txn& txn) {
  Version last{};
  for (const Access* access : txn.writes) {
    if (!access->written()) continue;
    for (const RowLock& lock : access->locks)
      last = std::max({last, lock.row.rts, lock.row.stamp.version()});
  }
  return last;
}

}  // namespace tactus
