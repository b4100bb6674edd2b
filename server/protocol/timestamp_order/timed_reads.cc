#include "server/protocol/timestamp_order/timed_reads.h"

#include "server/txn/fetch.h"
#include "server/txn/remote_search.h"
#include "server/txn/row_requests.h"

namespace tactus {
namespace {

// A locked row has a write pending, whose timestamp is not known, so a reader waits for it. The
// writer may be waiting too, so the reader gives up after a few waits of doubling length.
constexpr unsigned kWaitsForWriter = 4;
constexpr Duration kWriterWait = std::chrono::microseconds(10);

}  // namespace

Result<Version> TimedReads::time() {
  if (time_ != Version{}) return time_;
  const EpochGuard epoch = txn_.worker.epochs.enter(epoch_of(txn_.newest_seen));
  TACTUS_TRY_ASSIGN(time_, timestamps_.take(txn_, epoch));
  return time_;
}

// Local rows are first fetched together, which overlaps their cache misses. Those that cannot then
// be secured as they were seen are read again, with the remote ones.
void TimedReads::read(std::span<Access* const> accesses) {
  std::array<Access*, kFetchBatch> rows;
  auto end = std::ranges::copy_if(accesses, rows.begin(), &Access::is_local).out;
  fetch_directly(txn_, {rows.begin(), end}, kLatest);
  end = std::ranges::copy_if(accesses, rows.begin(), [this](Access* row) {
          return !row->is_local() || !secure_fetched(*row);
        }).out;
  for (unsigned waits = 0; end != rows.begin(); ++waits) {
    if (waits > 0) await_writer(waits, rows.front());
    read_at_primaries({rows.begin(), end});
    end = std::remove_if(rows.begin(), end, [](const Access* row) { return row->confirmed; });
  }
}

ScanPage TimedReads::scan(const RowQuery& untimed, const Range& range) {
  const RowQuery query = timed(untimed);
  const NodeId owner = txn_.worker.view[query.partition].primary;
  for (unsigned waits = 1;; await_writer(waits++, nullptr)) {
    ScanPage page;
    if (owner == txn_.worker.view.self()) {
      page = txn_.worker.rows.scan(query, range);
    } else {
      request_scan(txn_.round, owner, query, range);
      txn_.round.wait();
      page = take_page(txn_.round.replies(owner));
    }
    stop_if_later(page.summary.digest.newest, nullptr);
    if (page.summary.locked == 0) return page;
  }
}

RowQuery TimedReads::timed(RowQuery query) {
  const Result<Version> now = time();
  if (!now.ok()) txn_.stop(now.error());
  query.extend_to = *now;
  return query;
}

// Raises the rts of a local row that has just been fetched. Returns false if the key is absent, or
// the row has been locked or changed since.
bool TimedReads::secure_fetched(Access& access) {
  timestamps_.observe(access.seen.version());
  if (!access.seen.present()) return false;
  const RowQuery query = timed(txn_.query(access.table, access.partition));
  stop_if_later(access.seen.version(), &access);
  const LocalRows& rows = txn_.worker.rows;
  const auto now = rows.inspect(rows.ref_of(access.row), query.lock, time_);
  if (!now || now->locked != 0 || now->stamp != access.seen) return false;
  access.valid_until = time_;
  return access.confirmed = true;
}

// Confirms the rows that were not locked.
void TimedReads::read_at_primaries(std::span<Access* const> rows) {
  const auto query_for = [this](const Access& row) {
    RowQuery query = timed(txn_.query(row.table, row.partition));
    query.wants_values = true;
    return query;
  };
  for (const Access* row : rows) {
    if (!row->is_local())
      request_fetch(txn_.round, row->placement->primary, query_for(*row), row->key.bytes);
  }
  txn_.round.wait();
  for (Access* row : rows) {
    if (row->is_local()) {
      std::string_view value;
      const RowState state = txn_.worker.rows.fetch(query_for(*row), row->key, value);
      take_fetched(txn_, *row, state, value);
    } else {
      take_fetched(txn_, *row, txn_.round.replies(row->placement->primary));
    }
    stop_if_later(row->seen.version(), row);
    row->confirmed = row->row.locked == 0;
  }
}

void TimedReads::stop_if_later(Version written, const Access* row) {
  if (written < time_) return;
  timestamps_.observe(written);
  txn_.stop(txn_.lose(ConflictCause::kTooLate, row));
}

void TimedReads::await_writer(unsigned waits, const Access* row) {
  if (waits > kWaitsForWriter) txn_.stop(txn_.lose(ConflictCause::kLockBusy, row));
  txn_.worker.scheduler.sleep(kWriterWait * (1U << waits));
}

}  // namespace tactus
