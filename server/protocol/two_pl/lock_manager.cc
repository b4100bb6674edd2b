#include "server/protocol/two_pl/lock_manager.h"

#include "common/routing.h"

namespace tactus {
namespace {

using Verdict = LockTable::Verdict;

constexpr Duration kLongestWait = std::chrono::hours(24);
constexpr size_t kKeptRowLocks = 1024;  // A holder with room for more is not reused.

LockMode whole_for(LockMode mode) { return is_for_writing(mode) ? kExclusive : kShared; }
LockMode intention_for(LockMode mode) {
  return is_for_writing(mode) ? kIntendExclusive : kIntendShared;
}

std::string_view last_key_of(std::string_view rows) {
  std::string_view last;
  for (Reader in(rows); !in.empty(); in.sized()) last = in.sized();
  return last;
}

}  // namespace

bool LockManager::lock(const LockRequester& requester, const LockName& name, LockMode mode) {
  if (name.level >= LockLevel::kRow) {
    bool added = false;
    return lock_row(requester, name, mode, added);
  }
  Holder& holder = holder_of(requester.id);
  if (name.level == LockLevel::kTable) {
    Granule& partition =
        holder.granules[granule_of(holder, LockName::of_partition(name.partition))];
    if (!raise(requester, partition, intention_for(mode))) return false;
  }
  return raise(requester, holder.granules[granule_of(holder, name)], mode);
}

// `added` says whether the requester has gained the mode on this very name.
bool LockManager::lock_row(const LockRequester& requester, const LockName& name, LockMode mode,
                           bool& added) {
  Holder& holder = holder_of(requester.id);
  Granule& partition = holder.granules[granule_of(holder, LockName::of_partition(name.partition))];
  if (covers(partition.mode, whole_for(mode))) return true;
  if (!raise(requester, partition, intention_for(mode))) return false;
  Granule& table =
      holder.granules[granule_of(holder, LockName::of_table(name.table, name.partition))];
  if (covers(table.mode, whole_for(mode))) return true;
  if (requester.in_order == 0 && table.row_locks >= most_row_locks(worker_)) {
    return table_.holds(name, mode, requester.id) ||
           escalate(requester, holder, table, whole_for(mode));
  }
  if (!raise(requester, table, intention_for(mode))) return false;

  const LockTable::Answer answer = acquire(requester, name, mode);
  if (answer.verdict != Verdict::kGranted) return false;
  added = !covers(answer.before, mode);
  if (answer.before == 0) holder.rows.push_back(name);
  if (added) ++table.row_locks;
  return true;
}

bool LockManager::escalate(const LockRequester& requester, Holder& holder, Granule& table,
                           LockMode whole) {
  if (!raise(requester, table, whole)) return false;
  const LockMode needless = whole == kExclusive ? kAllRights : kShared | kGapShared;
  std::erase_if(holder.rows, [&](const LockName& row) {
    return row.table == table.name.table && row.partition == table.name.partition &&
           table_.release(row, needless, requester.id) == 0;
  });
  table.row_locks = 0;
  return true;
}

// The gap before the next row is what guards the key's place. The key's own gap is taken too, for a
// scanner that meets the key while the writer is still installing.
bool LockManager::lock_gaps(const LockRequester& requester, TableId table, PartitionId partition,
                            HashedKey key) {
  if (!lock(requester, LockName::of_row(table, partition, key.hash), kGapExclusive)) return false;
  const std::string after = std::string(key.bytes) + '\0';
  for (LockName next = first_present(table, partition, after);;) {
    bool added = false;
    if (!lock_row(requester, next, kGapExclusive, added)) return false;
    const LockName locked = std::exchange(next, first_present(table, partition, after));
    if (next == locked) return true;
    // A row has appeared before the locked one. Keeping that lock while asking for an earlier key's
    // would break the global order.
    if (added) table_.release(locked, kGapExclusive, requester.id);
  }
}

bool LockManager::lock_range(const LockRequester& requester, const RowQuery& query,
                             const Range& range, Buffer& rows, ScanSummary& summary) {
  if (query.wants_values) return lock_page(requester, query, range, rows, summary);
  RowQuery paged = query;
  paged.wants_values = true;
  for (std::string from(range.from); !shares_table(requester.id, query);) {
    if (!lock_page(requester, paged, {from, range.to}, rows, summary)) return false;
    if (summary.exhausted != 0) break;
    from.assign(last_key_of(rows.view())).push_back('\0');
  }
  rows.clear();
  summary = worker_.rows.scan(query, range, rows);
  return true;
}

// Scans and locks what it finds, again and again, until a scan finds only what was already locked.
bool LockManager::lock_page(const LockRequester& requester, const RowQuery& query,
                            const Range& range, Buffer& rows, ScanSummary& summary) {
  std::optional<std::pair<uint64_t, std::optional<LockName>>> locked;
  for (;;) {
    rows.clear();
    summary = worker_.rows.scan(query, range, rows);
    if (shares_table(requester.id, query)) return true;
    std::optional<LockName>
        beyond;  // The first row after the range, whose gap covers the range's end.
    if (range.reverse || summary.exhausted != 0) {
      beyond = range.to.empty() ? LockName{query.table, query.partition, LockLevel::kEnd}
                                : first_present(query.table, query.partition, range.to);
    }
    if (locked == std::pair(summary.digest.present, beyond)) return true;
    for (Reader in(rows.view()); !in.empty(); in.sized()) {
      const LockName row = LockName::of_row(query.table, query.partition, hash_key(in.sized()));
      if (!lock(requester, row, kShared | kGapShared)) return false;
    }
    if (beyond && !lock(requester, *beyond, kGapShared)) return false;
    locked.emplace(summary.digest.present, beyond);
  }
}

bool LockManager::shares_table(uint64_t id, const RowQuery& query) {
  return std::ranges::any_of(holder_of(id).granules, [&](const Granule& granule) {
    return covers(granule.mode, kShared) &&
           (granule.name == LockName::of_partition(query.partition) ||
            granule.name == LockName::of_table(query.table, query.partition));
  });
}

LockName LockManager::first_present(TableId table, PartitionId partition, std::string_view from) {
  const RowQuery query{.table = table, .partition = partition, .wants_values = true};
  const std::string_view row = worker_.rows.scan(query, {.from = from, .limit = 1}).rows;
  if (row.empty()) return {table, partition, LockLevel::kEnd};
  return LockName::of_row(table, partition, hash_key(Reader(row).sized()));
}

bool LockManager::try_share_copy(LockRequester requester, const LockName& row) {
  requester.max_wait = Duration::zero();
  if (acquire(requester, row, kShared).verdict != Verdict::kGranted) return false;
  holder_of(requester.id).rows.push_back(row);
  return true;
}

bool LockManager::await_copy(const LockRequester& requester, const LockName& row) {
  if (acquire(requester, row, kExclusive).verdict != Verdict::kGranted) return false;
  table_.release(row, kExclusive, requester.id);
  return true;
}

void LockManager::release_all(uint64_t id) {
  auto place = holders_.extract(id);
  if (!place) return;
  Holder& holder = *place.mapped();
  for (const LockName& row : holder.rows) table_.release(row, kAllRights, id);
  for (const Granule& granule : holder.granules) table_.release(granule.name, kAllRights, id);
  if (holder.rows.capacity() > kKeptRowLocks) return;
  holder.rows.clear();
  holder.granules.clear();
  spare_holders_.push_back(std::move(place.mapped()));
}

bool LockManager::is_being_written(const LockName& row) const {
  // The row is looked at first, because an escalation takes the table before it gives up its rows.
  return has_any(table_.held(row), kExclusive) ||
         has_any(table_.held(LockName::of_table(row.table, row.partition)), kExclusive) ||
         has_any(table_.held(LockName::of_partition(row.partition)), kExclusive);
}

bool LockManager::poll() {
  const std::vector<uint64_t> tickets = table_.take_ended(number_);
  for (const uint64_t ticket : tickets) {
    if (const auto waiter = waiters_.find(ticket); waiter != waiters_.end())
      worker_.scheduler.resume(*waiter->second);
  }
  return !tickets.empty();
}

LockManager::Holder& LockManager::holder_of(uint64_t id) {
  std::unique_ptr<Holder>& holder = holders_[id];
  if (holder) return *holder;
  if (spare_holders_.empty()) return *(holder = std::make_unique<Holder>());
  holder = std::move(spare_holders_.back());
  spare_holders_.pop_back();
  return *holder;
}

size_t LockManager::granule_of(Holder& holder, const LockName& name) {
  for (size_t place = holder.granules.size(); place-- > 0;) {
    if (holder.granules[place].name == name) return place;
  }
  holder.granules.push_back({name});
  return holder.granules.size() - 1;
}

bool LockManager::raise(const LockRequester& requester, Granule& granule, LockMode mode) {
  if (covers(granule.mode, mode)) return true;
  if (acquire(requester, granule.name, mode).verdict != Verdict::kGranted) return false;
  granule.mode |= mode;
  return true;
}

LockTable::Answer LockManager::acquire(const LockRequester& requester, const LockName& name,
                                       LockMode mode) {
  Scheduler& scheduler = worker_.scheduler;
  if (strikes(worker_.chaos, Rarity::kFiberSwitch)) scheduler.yield();
  const uint64_t ticket = ++last_ticket_;
  LockTable::Answer answer = table_.request(name, mode, requester, {number_, ticket});
  if (answer.verdict != Verdict::kWaiting) return answer;
  waiters_[ticket] = &scheduler.current();
  scheduler.suspend_until(scheduler.now() + std::min(requester.max_wait, kLongestWait));
  waiters_.erase(ticket);
  answer.verdict =
      table_.end_wait(name, mode, requester.id) ? Verdict::kGranted : Verdict::kRefused;
  return answer;
}

}  // namespace tactus
