#include "server/protocol/two_pl/lock_set.h"

#include <algorithm>
#include <tuple>

#include "server/txn/fetch.h"
#include "server/txn/locking.h"
#include "server/txn/remote_search.h"
#include "server/txn/row_requests.h"

namespace tactus {
namespace {

constexpr Duration kLockWordWait = std::chrono::microseconds(20);

// A step's place in a plan, and its lock's places in a primary's table and list. The locks on a
// peer are charged to this node, which keeps about as many for its peers.
constexpr size_t kBytesPerStep = 256;
constexpr size_t kBytesPerScannedLock = 128;
constexpr size_t kMostScannedLocks = 1024;  // More rows than this are locked as a whole table.
constexpr size_t kKeptScratchBytes = size_t{32} << 10;

size_t locks_for(std::string_view rows) {
  size_t count = 0;
  for (Reader in(rows); !in.empty() && count < kMostScannedLocks; ++count) {
    in.sized();
    in.sized();
  }
  return count;
}

LockMode mode_for(const Access& access) { return access.intends_write ? kExclusive : kShared; }
bool is_tree(const Access& access) { return index_kind_of(access.table) == IndexKind::kBtree; }

// Whether the access only stands for a whole table, in take_in_order(). A real row's key points
// into the transaction's memory, even if it is empty.
bool stands_for_table(const Access* row) { return row->key.bytes.data() == nullptr; }

LockMode intention_for(std::span<Access* const> rows) {
  return std::ranges::any_of(rows, &Access::intends_write) ? kIntendExclusive : kIntendShared;
}

// Cuts off the front of `rows` for which `field` is the same.
template <typename Field>
std::span<Access* const> take_group(std::span<Access* const>& rows, Field field) {
  const auto end = std::ranges::find_if(
      rows, [&](const Access* row) { return row->*field != rows.front()->*field; });
  const std::span<Access* const> group(rows.begin(), end);
  rows = rows.subspan(group.size());
  return group;
}

LockName lock_name_of(const Access& access) { return lock_name_of(row_name_of(access)); }

bool is_users_write(const Access* access) {
  return access->written() && !is_system_table(access->table);
}

size_t steps_per_request(const WorkerContext& worker) {
  return shrinkable(worker.chaos, "2pl.steps_per_request", kMaxStepsPerRequest);
}

}  // namespace

LockSet::LockSet(Txn& txn, LockService& service)
    : txn_(txn),
      worker_(txn.worker),
      service_(service),
      cache_(service.cache() != nullptr ? &service.cache()->client : nullptr) {}

void LockSet::begin(Duration wait_die_timestamp) {
  requester_ = {.id = txn_.lock_word, .wait_die_timestamp = wait_die_timestamp};
  modes_.clear();
  asked_.reset();
  retained_reads_.clear();
  plans_.clear();
  if (!txn_.mode.after_conflict) refused_scans_.clear();
}

// Retained copies are not used here, because their lease could end and the run would then lose.
Result<void> LockSet::take_in_order() {
  std::vector<Access*> rows;
  std::ranges::copy_if(txn_.accesses, std::back_inserter(rows),
                       [](const Access* row) { return !is_system_table(row->table); });
  std::vector<Access> stand_ins;
  for (const auto& [table, partition] : refused_scans_) {
    if (txn_.mode.locks_in_order)
      stand_ins.push_back(
          {.table = table, .partition = partition, .placement = &worker_.view[partition]});
  }
  for (Access& stand_in : stand_ins) rows.push_back(&stand_in);
  if (rows.empty()) return {};
  std::ranges::sort(rows, {}, [](const Access* row) {
    return std::tie(row->partition, row->table, row->key.bytes);
  });
  requester_.ordered = requester_.in_order = 1;
  std::vector<Access*> its_rows;
  for (const NodeId node : worker_.view.members()) {
    its_rows.clear();
    std::ranges::copy_if(rows, std::back_inserter(its_rows), [node](const Access* row) {
      const Placement& placement = *row->placement;
      return row->intends_write ? std::ranges::count(placement.owners, node) > 0
                                : placement.primary == node;
    });
    if (its_rows.empty()) continue;
    plan_in_order(plan_for(node), its_rows);
    TACTUS_TRY(carry_out());
  }
  requester_.in_order = 0;
  std::erase_if(rows, [&](const Access* row) { return stands_for_table(row) || !row->is_local(); });
  fetch_directly(txn_, rows, kLatest);
  for (Access* row : rows) row->confirmed = true;
  return {};
}

// Each granule is asked for once, in its final mode: two holders that both wanted more would wait
// for each other.
void LockSet::plan_in_order(Plan& plan, std::span<Access* const> rows) {
  while (!rows.empty()) {
    std::span<Access* const> of_partition = take_group(rows, &Access::partition);
    add(plan, LockName::of_partition(of_partition.front()->partition), intention_for(of_partition));
    while (!of_partition.empty()) plan_table(plan, take_group(of_partition, &Access::table));
  }
}

// The gaps come after all the rows, because a key's next row may lie beyond later keys.
void LockSet::plan_table(Plan& plan, std::span<Access* const> rows) {
  const size_t most = most_row_locks(worker_);
  const auto writes = static_cast<size_t>(std::ranges::count_if(rows, &Access::intends_write));
  const bool shares = rows.size() - writes > most || std::ranges::any_of(rows, stands_for_table);
  const LockMode whole = writes > most ? kExclusive : shares ? kShared : 0;
  add(plan, LockName::of_table(rows.front()->table, rows.front()->partition),
      intention_for(rows) | whole);
  for (Access* row : rows) {
    if (stands_for_table(row)) continue;
    add(plan, *row, mode_for(*row));
    if (!row->is_local() && plan.fetches < kFetchBatch) add_fetch(plan, *row);
  }
  for (Access* row : rows) {
    if (row->intends_write && is_tree(*row)) add(plan, *row, 0).gaps = GapRule::kAlways;
  }
}

// The run's later requests still count as in order, so that its callbacks may wait for any reader
// of a retained copy. Those readers never wait for it.
Result<void> LockSet::take_everything() {
  requester_.ordered = requester_.in_order = 1;
  const std::vector<PartitionId> partitions = worker_.view.partitions();
  for (const NodeId node : worker_.view.members()) {
    for (const PartitionId partition : partitions) {
      if (std::ranges::count(worker_.view[partition].owners, node) > 0)
        add(plan_for(node), LockName::of_partition(partition), kExclusive);
    }
    TACTUS_TRY(carry_out());
  }
  return {};
}

void LockSet::read(std::span<Access* const> accesses) {
  std::array<Access*, kFetchBatch> here;
  size_t count = 0;
  for (Access* access : accesses) {
    const bool is_here = access->is_local();
    if (is_here) here[count++] = access;
    if (is_here ? modes_.get(*access) != 0 : read_retained(*access)) continue;
    // The other copies of a row that every node has are left to take_writes().
    const bool sole = access->placement->owners.size() == 1;
    Plan& plan = plan_for(access->placement->primary);
    add(plan, *access, sole && modes_.get(*access) == 0 ? mode_for(*access) : kShared);
    if (!is_here) add_fetch(plan, *access);
  }
  if (Result<void> taken = carry_out(); !taken.ok()) txn_.stop(taken.error());
  fetch_directly(txn_, {here.data(), count}, kLatest);
  for (Access* access : std::span(here).first(count)) access->confirmed = true;
}

// Reads a remote row from a retained copy, if there is one, under a lock on this node alone.
bool LockSet::read_retained(Access& row) {
  if (cache_ == nullptr || !cache_->retains() || row.intends_write || modes_.get(row) != 0 ||
      row.written())
    return false;
  LockManager& locks = service_.locks();
  asked_.set(raw(worker_.view.self()));
  if (!locks.try_share_copy(requester_, lock_name_of(row))) return false;
  const std::optional<PageHeader> page = cache_->read_copy(txn_, row);
  if (!page) {
    locks.release_copy(requester_.id, lock_name_of(row));
    return false;
  }
  modes_[row] = kShared;
  retained_reads_.push_back({&row, page->generation});
  return true;
}

void LockSet::confirm_retained_reads(Epoch epoch) {
  for (const auto& [row, generation] : retained_reads_)
    cache_->confirm_locked(*row, generation, epoch);
}

void LockSet::forget_copy_of_conflict() {
  const Access* const row = txn_.last_conflict.row;
  if (cache_ != nullptr && row != nullptr) cache_->forget(*row);
}

ScanPage LockSet::scan(const RowQuery& query, const Range& range) {
  const NodeId owner = worker_.view[query.partition].primary;
  asked_.set(raw(owner));
  ScanPage page;
  bool granted = false;
  if (owner == worker_.view.self()) {
    granted = service_.locks().lock_range(requester(), query, range, scratch_, page.summary);
    page.rows = scratch_.view();
  } else {
    Buffer& request = txn_.round.blocking_request(owner);
    request.put_fixed(kLockRangeRequest);
    request.put_fixed(requester());
    request.put_fixed(query);
    put_range(request, range);
    txn_.round.wait();
    Reader& reply = txn_.round.replies(owner);
    const auto answer = reply.fixed<RangeAnswer>();
    granted = answer != RangeAnswer::kRefused;
    if (answer == RangeAnswer::kTooLarge) {  // The locks keep the page as it was.
      request_scan(txn_.round, owner, query, range);
      txn_.round.wait();
    }
    page = take_page(reply);
  }
  if (granted) {
    txn_.charge(locks_for(page.rows) * kBytesPerScannedLock);
    return page;
  }
  const std::pair part(query.table, query.partition);
  if (std::ranges::count(refused_scans_, part) == 0) refused_scans_.push_back(part);
  txn_.stop(refuse(nullptr).error());
}

// A write that is known to leave its key present, or absent, changes no gap.
GapRule LockSet::gaps_for_write(const Access& access) const {
  const bool erases = access.change.kind == Change::Kind::kErase;
  const bool keeps_presence = access.confirmed && access.seen.present() != erases;
  if (!is_tree(access) || keeps_presence || covers(modes_.get(access), kGapExclusive))
    return GapRule::kNever;
  return erases ? GapRule::kIfPresent : GapRule::kIfAbsent;
}

Result<void> LockSet::take_writes() {
  for (Access* access : txn_.writes) {
    if (!is_users_write(access)) continue;
    const GapRule gaps = gaps_for_write(*access);
    for (const RowLock& lock : locks_of(txn_, *access)) {
      const bool is_here = lock.node == worker_.view.self();
      if (lock.held ||
          (is_here && covers(modes_.get(*access), kExclusive) && gaps == GapRule::kNever))
        continue;
      LockStep& step = add(plan_for(lock.node), *access, kExclusive);
      step.gaps = gaps;
      step.takes_lock_word = is_here ? 0 : 1;
      step.value_size = static_cast<uint32_t>(access->change.value.size());
    }
  }
  TACTUS_TRY(carry_out());
  return take_lock_words();
}

// The run holds the rows exclusively, so a lock word can be busy only for a moment: the garbage
// collector may have it, or a run that has ended.
Result<void> LockSet::take_lock_words() {
  const std::span<Access*> rows = txn_.allocate_array<Access*>(txn_.writes.size());
  const auto end = std::ranges::copy_if(txn_.writes, rows.begin(), is_users_write).out;
  for (;; worker_.scheduler.sleep(kLockWordWait)) {
    Result<void> locked = lock_without_waiting(txn_, {rows.begin(), end});
    if (locked.ok() || locked.error().code != ErrorCode::kConflict ||
        worker_.scheduler.now() > txn_.mode.deadline)
      return locked;
  }
}

void LockSet::release() {
  for (const NodeId node : worker_.view.members()) {
    if (!asked_.test(raw(node))) continue;
    if (node == worker_.view.self()) {
      service_.locks().release_all(requester_.id);
      continue;
    }
    scratch_.clear();
    scratch_.put_fixed(kUnlockNotice);
    scratch_.put_fixed(requester_.id);
    worker_.peers.notify(node, scratch_.view());
  }
}

void LockSet::release_memory() {
  modes_.clear();
  plans_.clear();
  retained_reads_ = std::vector<RetainedRead>();
  if (scratch_.capacity() > kKeptScratchBytes) scratch_ = Buffer();
}

LockSet::Plan& LockSet::plan_for(NodeId node) {
  const auto known = std::ranges::find(plans_, node, &Plan::node);
  return known != plans_.end() ? *known : plans_.emplace_back(Plan{node});
}

void LockSet::add(Plan& plan, const LockName& name, LockMode mode) {
  plan.steps.push_back({{name, mode}});
  plan.rows.push_back(nullptr);
}

LockStep& LockSet::add(Plan& plan, Access& access, LockMode mode) {
  plan.rows.push_back(&access);
  return plan.steps.emplace_back(KeyedStep{{lock_name_of(access), mode}, access.key.bytes}).step;
}

// Makes the plan's last step fetch its row. If the row is cached, that copy is read now, and counts
// as fetched only if the primary answers that it is current.
void LockSet::add_fetch(Plan& plan, Access& access) {
  ++plan.fetches;
  LockStep& step = plan.steps.back().step;
  step.fetches = 1;
  if (cache_ == nullptr || cache_->retains()) return;
  if (const auto page = cache_->read_copy(txn_, access)) step.copy = page->copy;
  access.fetched = false;
}

// Asks for all the planned steps. Other nodes come first and together, so that this node's locks
// are held for no round trip.
Result<void> LockSet::carry_out() {
  const auto is_due = [this](const Plan& plan, size_t first) {
    return plan.node != worker_.view.self() && first < plan.steps.size();
  };
  for (const Plan& plan : plans_) txn_.charge(plan.steps.size() * kBytesPerStep);
  large_rows_.clear();
  Result<void> result;
  for (size_t first = 0; result.ok(); first += steps_per_request(worker_)) {
    if (std::ranges::none_of(plans_, [&](const Plan& plan) { return is_due(plan, first); })) break;
    if (cache_ != nullptr) page_request_ = cache_->begin_request();
    for (const Plan& plan : plans_) {
      if (is_due(plan, first)) request_steps(plan, first);
    }
    txn_.round.wait();
    for (const Plan& plan : plans_) {
      if (!is_due(plan, first)) continue;
      if (Result<void> collected = collect(plan, first); result.ok()) result = std::move(collected);
    }
  }
  for (Plan& plan : plans_) {
    if (result.ok() && plan.node == worker_.view.self()) result = carry_out_here(plan);
    for (size_t place = 0; result.ok() && place < plan.steps.size(); ++place) {
      const LockStep& step = plan.steps[place].step;
      if (Access* const row = plan.rows[place])
        modes_[*row] |= step.mode | (step.gaps == GapRule::kAlways ? kGapExclusive : 0);
    }
    plan.steps.clear();
    plan.rows.clear();
    plan.fetches = 0;
  }
  if (result.ok() && !large_rows_.empty()) fetch_large_rows();
  return result;
}

Result<void> LockSet::carry_out_here(const Plan& plan) {
  asked_.set(raw(plan.node));
  const size_t taken = service_.take(requester(), plan.steps);
  return taken == plan.steps.size() ? Result<void>() : refuse(plan.rows[taken]);
}

void LockSet::request_steps(const Plan& plan, size_t first) {
  asked_.set(raw(plan.node));
  const size_t count = std::min(steps_per_request(worker_), plan.steps.size() - first);
  Buffer& request = txn_.round.blocking_request(plan.node);
  request.put_fixed(kLockStepsRequest);
  request.put_fixed(requester());
  request.put_varint(count);
  for (const KeyedStep& each : std::span(plan.steps).subspan(first, count)) {
    request.put_fixed(each.step);
    request.put_sized(each.key);
  }
}

Result<void> LockSet::collect(const Plan& plan, size_t first) {
  const size_t end = std::min(first + steps_per_request(worker_), plan.steps.size());
  Reader& reply = txn_.round.replies(plan.node);
  if (const size_t taken = first + reply.varint(); taken < end) return refuse(plan.rows[taken]);
  for (size_t place = first; place < end; ++place) {
    const LockStep& step = plan.steps[place].step;
    if (step.fetches != 0) collect_fetch(*plan.rows[place], reply);
    if (step.takes_lock_word != 0) collect_lock_word(plan.node, *plan.rows[place], reply);
  }
  return {};
}

void LockSet::collect_fetch(Access& access, Reader& reply) {
  const auto answer = reply.fixed<FetchAnswer>();
  if (answer == FetchAnswer::kTooLarge) return large_rows_.push_back(&access);
  if (answer == FetchAnswer::kCopyIsCurrent) {
    access.fetched = true;
  } else if (cache_ != nullptr) {
    cache_->take_reply(txn_, access, page_request_, reply);
  } else {
    take_fetched(txn_, access, reply);
  }
  access.confirmed = true;
}

void LockSet::fetch_large_rows() {
  for (const Access* row : large_rows_) {
    RowQuery query = txn_.query(row->table, row->partition);
    query.wants_values = true;
    request_fetch(txn_.round, row->placement->primary, query, row->key.bytes);
  }
  txn_.round.wait();
  for (Access* row : large_rows_) {
    take_fetched(txn_, *row, txn_.round.replies(row->placement->primary));
    row->confirmed = true;
  }
}

void LockSet::collect_lock_word(NodeId node, Access& access, Reader& reply) {
  RowLock& lock = *std::ranges::find(access.locks, node, &RowLock::node);
  lock.held = reply.fixed<LockResult>() == LockResult::kHeld;
  lock.row = reply.fixed<RowState>();
  if (lock.held) txn_.locks.push_back(&lock);
}

// The refused row counts as asked for, so that the call's fallback will lock it beforehand.
Result<void> LockSet::refuse(Access* row) {
  if (row != nullptr) modes_[*row] |= kIntendShared;
  return txn_.lose(ConflictCause::kLockBusy, row);
}

const LockRequester& LockSet::requester() {
  requester_.max_wait = txn_.mode.deadline - worker_.scheduler.now();
  return requester_;
}

}  // namespace tactus
