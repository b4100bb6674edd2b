#include "server/txn/locks/lock_set.h"

#include <algorithm>
#include <tuple>

#include "server/txn/cache/borrower.h"
#include "server/txn/fetch.h"
#include "server/txn/locking.h"
#include "server/txn/scan.h"

namespace tactus {
namespace {

constexpr size_t kStepsPerRequest = 1024;
constexpr Duration kPinWait = std::chrono::microseconds(20);

LockMode mode_for(const Access& access) { return access.intends_write ? kExclusive : kShared; }
bool is_tree(const Access& access) { return index_kind_of(access.table) == IndexKind::kBtree; }

// A real row's key is somewhere in the transaction's memory, even if it is empty.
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

GapRule gaps_for_write(const Access& access) {
  const bool erases = access.change.kind == Change::Kind::kErase;
  const bool keeps_presence = access.confirmed && access.seen.present() != erases;
  if (!is_tree(access) || keeps_presence || covers(access.lock_mode, kGapExclusive))
    return GapRule::kNever;
  return erases ? GapRule::kIfPresent : GapRule::kIfAbsent;
}

bool is_users_write(const Access* access) {
  return access->written() && !is_system_table(access->table);
}

}  // namespace

LockSet::LockSet(Txn& txn)
    : txn_(txn), site_(txn.site), contender_{.id = txn.lock_word, .born = txn.born} {}

// Retained copies are not used: their lease could lapse, and the run would then lose.
Result<void> LockSet::take_in_order() {
  std::vector<Access*> rows;
  std::ranges::copy_if(txn_.accesses, std::back_inserter(rows),
                       [](const Access* row) { return !is_system_table(row->table); });
  std::vector<Access> stand_ins;
  for (const auto& [table, partition] : txn_.refused_scans) {
    if (txn_.mode.in_order)
      stand_ins.push_back(
          {.table = table, .partition = partition, .placement = &site_.layout[partition]});
  }
  for (Access& stand_in : stand_ins) rows.push_back(&stand_in);
  if (rows.empty()) return {};
  std::ranges::sort(rows, {}, [](const Access* row) {
    return std::tie(row->partition, row->table, row->key.bytes);
  });
  contender_.ordered = contender_.in_order = 1;
  std::vector<Access*> its_rows;
  for (const NodeId node : site_.layout.members()) {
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
  contender_.in_order = 0;
  std::erase_if(rows,
                [&](const Access* row) { return stands_for_table(row) || !txn_.is_local(*row); });
  fetch_unguarded(txn_, rows, kLatest);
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
  const size_t most = most_row_locks(site_);
  const auto writes = static_cast<size_t>(std::ranges::count_if(rows, &Access::intends_write));
  const bool shares = rows.size() - writes > most || std::ranges::any_of(rows, stands_for_table);
  const LockMode whole = writes > most ? kExclusive : shares ? kShared : 0;
  add(plan, LockName::of_table(rows.front()->table, rows.front()->partition),
      intention_for(rows) | whole);
  for (Access* row : rows) {
    if (stands_for_table(row)) continue;
    add(plan, *row, mode_for(*row));
    if (!txn_.is_local(*row) && plan.fetches < kFetchBatch) add_fetch(plan, *row);
  }
  for (Access* row : rows) {
    if (row->intends_write && is_tree(*row)) add(plan, *row, 0).gaps = GapRule::kAlways;
  }
}

// It stays in order, so it also waits for readers of retained copies. Those never wait for it.
Result<void> LockSet::take_everything() {
  contender_.ordered = contender_.in_order = 1;
  const std::vector<PartitionId> partitions = site_.layout.partitions();
  for (const NodeId node : site_.layout.members()) {
    for (const PartitionId partition : partitions) {
      if (std::ranges::count(site_.layout[partition].owners, node) > 0)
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
    const bool is_here = txn_.is_local(*access);
    if (is_here) here[count++] = access;
    if (is_here ? access->lock_mode != 0 : read_retained(*access)) continue;
    // The other copies of a row that every node has are left to take_writes().
    const bool sole = access->placement->owners.size() == 1;
    Plan& plan = plan_for(access->placement->primary);
    add(plan, *access, sole && access->lock_mode == 0 ? mode_for(*access) : kShared);
    if (!is_here) add_fetch(plan, *access);
  }
  if (Result<void> taken = carry_out(); !taken.ok()) txn_.stop(taken.error());
  fetch_unguarded(txn_, {here.data(), count}, kLatest);
  for (Access* access : std::span(here).first(count)) access->confirmed = true;
}

bool LockSet::read_retained(Access& row) {
  PageBorrower* const borrower = site_.borrower;
  if (borrower == nullptr || !borrower->retains() || row.intends_write || row.lock_mode != 0 ||
      row.written())
    return false;
  LockManager& locks = site_.locks->locks();
  asked_.set(raw(site_.layout.self()));
  if (!locks.try_share_copy(contender_, name_of(row))) return false;
  if (borrower->read_copy(txn_, row).page == 0) {
    locks.release_copy(contender_.id, name_of(row));
    return false;
  }
  row.lock_mode = kShared;
  return true;
}

ScanPage LockSet::scan(const Query& query, const Range& range) {
  const NodeId owner = site_.layout[query.partition].primary;
  asked_.set(raw(owner));
  ScanPage page;
  bool granted = false;
  if (owner == site_.layout.self()) {
    granted = site_.locks->locks().lock_range(contender(), query, range, scanned_, page.summary);
    page.rows = scanned_.view();
  } else {
    Buffer& request = txn_.round.ask_patiently(owner);
    request.put_fixed(RequestKind::kLockRange);
    request.put_fixed(contender());
    request.put_fixed(query);
    put_range(request, range);
    txn_.round.wait();
    Reader& reply = txn_.round.replies(owner);
    granted = reply.fixed<uint8_t>() != 0;
    page = {reply.sized(), reply.fixed<ScanSummary>()};
  }
  if (granted) return page;
  const TablePart part{query.table, query.partition};
  if (std::ranges::count(txn_.refused_scans, part) == 0) txn_.refused_scans.push_back(part);
  txn_.stop(refuse(nullptr).error());
}

Result<void> LockSet::take_writes() {
  for (Access* access : txn_.writes) {
    if (!is_users_write(access)) continue;
    const GapRule gaps = gaps_for_write(*access);
    for (const Lock& lock : locks_of(txn_, *access)) {
      const bool is_here = lock.node == site_.layout.self();
      if (lock.held ||
          (is_here && covers(access->lock_mode, kExclusive) && gaps == GapRule::kNever))
        continue;
      LockStep& step = add(plan_for(lock.node), *access, kExclusive);
      step.gaps = gaps;
      step.pins = is_here ? 0 : 1;
      step.value_size = static_cast<uint32_t>(access->change.value.size());
    }
  }
  TACTUS_TRY(carry_out());
  return pin_writes();
}

// A lock word can be busy only for a moment: with the janitor, or with a run that has ended.
Result<void> LockSet::pin_writes() {
  const std::span<Access*> rows = txn_.allocate_array<Access*>(txn_.writes.size());
  const auto end = std::ranges::copy_if(txn_.writes, rows.begin(), is_users_write).out;
  for (;; site_.scheduler.sleep(kPinWait)) {
    Result<void> pinned = lock_without_waiting(txn_, {rows.begin(), end});
    if (pinned.ok() || pinned.error().code != ErrorCode::kConflict ||
        site_.scheduler.now() > txn_.mode.deadline)
      return pinned;
  }
}

void LockSet::release() {
  for (const NodeId node : site_.layout.members()) {
    if (!asked_.test(raw(node))) continue;
    if (node == site_.layout.self()) {
      site_.locks->locks().release_all(contender_.id);
      continue;
    }
    Buffer& notice = site_.page;
    notice.clear();
    notice.put_fixed(RequestKind::kUnlock);
    notice.put_fixed(contender_.id);
    site_.peers.tell(node, notice.view());
  }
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
  return plan.steps.emplace_back(KeyedStep{{name_of(access), mode}, access.key.bytes}).step;
}

// For the last step. A cached copy stands in for the row, and stays if the primary says so.
void LockSet::add_fetch(Plan& plan, Access& access) {
  ++plan.fetches;
  LockStep& step = plan.steps.back().step;
  step.fetches = 1;
  if (site_.borrower == nullptr || site_.borrower->retains()) return;
  step.copy = site_.borrower->read_copy(txn_, access);
  access.fetched = false;
}

// Other nodes come first and together, so that this node's locks are held for no round trip.
Result<void> LockSet::carry_out() {
  const auto is_due = [this](const Plan& plan, size_t first) {
    return plan.node != site_.layout.self() && first < plan.steps.size();
  };
  Result<void> result;
  for (size_t first = 0; result.ok(); first += kStepsPerRequest) {
    if (std::ranges::none_of(plans_, [&](const Plan& plan) { return is_due(plan, first); })) break;
    if (site_.borrower != nullptr) page_request_ = site_.borrower->begin_request();
    for (const Plan& plan : plans_) {
      if (is_due(plan, first)) ask(plan, first);
    }
    txn_.round.wait();
    for (const Plan& plan : plans_) {
      if (!is_due(plan, first)) continue;
      if (Result<void> collected = collect(plan, first); result.ok()) result = std::move(collected);
    }
  }
  for (Plan& plan : plans_) {
    if (result.ok() && plan.node == site_.layout.self()) result = carry_out_here(plan);
    for (size_t place = 0; result.ok() && place < plan.steps.size(); ++place) {
      const LockStep& step = plan.steps[place].step;
      if (Access* const row = plan.rows[place])
        row->lock_mode |= step.mode | (step.gaps == GapRule::kAlways ? kGapExclusive : 0);
    }
    plan.steps.clear();
    plan.rows.clear();
    plan.fetches = 0;
  }
  return result;
}

Result<void> LockSet::carry_out_here(const Plan& plan) {
  asked_.set(raw(plan.node));
  const size_t taken = site_.locks->take(contender(), plan.steps);
  return taken == plan.steps.size() ? Result<void>() : refuse(plan.rows[taken]);
}

void LockSet::ask(const Plan& plan, size_t first) {
  asked_.set(raw(plan.node));
  const size_t count = std::min(kStepsPerRequest, plan.steps.size() - first);
  Buffer& request = txn_.round.ask_patiently(plan.node);
  request.put_fixed(RequestKind::kLockSteps);
  request.put_fixed(contender());
  request.put_varint(count);
  for (const KeyedStep& each : std::span(plan.steps).subspan(first, count)) {
    request.put_fixed(each.step);
    request.put_sized(each.key);
  }
}

Result<void> LockSet::collect(const Plan& plan, size_t first) {
  const size_t end = std::min(first + kStepsPerRequest, plan.steps.size());
  Reader& reply = txn_.round.replies(plan.node);
  if (const size_t taken = first + reply.varint(); taken < end) return refuse(plan.rows[taken]);
  for (size_t place = first; place < end; ++place) {
    const LockStep& step = plan.steps[place].step;
    if (step.fetches != 0) collect_fetch(*plan.rows[place], reply);
    if (step.pins != 0) collect_pin(plan.node, *plan.rows[place], reply);
  }
  return {};
}

void LockSet::collect_fetch(Access& access, Reader& reply) {
  if (reply.fixed<uint8_t>() != 0) {
    access.fetched = true;
  } else if (site_.borrower != nullptr) {
    site_.borrower->take_reply(txn_, access, page_request_, reply);
  } else {
    take_fetched(txn_, access, reply);
  }
  access.confirmed = true;
}

void LockSet::collect_pin(NodeId node, Access& access, Reader& reply) {
  Lock& lock = *std::ranges::find(access.locks, node, &Lock::node);
  lock.held = reply.fixed<LockResult>() == LockResult::kHeld;
  lock.row = reply.fixed<RowState>();
  if (lock.held) txn_.locks.push_back(&lock);
}

// The row counts as used, so that a run in order takes it first.
Result<void> LockSet::refuse(Access* row) {
  if (row != nullptr) row->lock_mode |= kIntendShared;
  txn_.blame = {ConflictCause::kLockBusy, row};
  return conflict();
}

const Contender& LockSet::contender() {
  contender_.patience = txn_.mode.deadline - site_.scheduler.now();
  return contender_;
}

}  // namespace tactus
