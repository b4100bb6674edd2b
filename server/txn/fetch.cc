#include "server/txn/fetch.h"

#include <algorithm>
#include <array>

#include "server/txn/remote_search.h"

namespace tactus {
namespace {

[[gnu::noinline]] void fetch_any_local_row(Txn& txn, Access& access, RowRef found, Epoch snapshot) {
  RowQuery query = txn.query(access.table, access.partition);
  query.snapshot = snapshot;
  std::string_view value;
  const RowState state = txn.worker.rows.fetch(query, access.key, found, value);
  access.set_fetched(state, txn.copy(value), access.is_local());
}

// The usual row holds its value inline, is not being written and is no newer than the snapshot. It
// is copied straight into the transaction's memory; the general path copies twice, and without
// this one and its like in LocalRows::scan, in-node TPC-C and YCSB run a tenth slower.
[[gnu::always_inline]] inline void fetch_here(Txn& txn, Access& access, RowRef found,
                                              Epoch snapshot) {
  if (found) {
    const OptimisticRowRead read(found);
    if (read.usable() && read.stamp.epoch() <= snapshot) {
      char* const value = txn.allocate(read.value_size);
      read.copy_value(value);
      order_accesses();
      const auto state = txn.worker.rows.inspect(found, txn.lock_word, Version{});
      if (state && state->stamp == read.stamp)
        return access.set_fetched(*state, {value, read.value_size}, access.is_local());
    }
  }
  fetch_any_local_row(txn, access, found, snapshot);
}

// Runs other fibers between the steps of a search, so that their cache misses overlap with its own.
class OtherFibers final : public OtherWork {
 public:
  explicit OtherFibers(Scheduler& scheduler) : scheduler_(scheduler) {}

  static bool may_run(const Txn& txn) {
    return txn.may_step_aside && txn.locks.empty() && txn.worker.scheduler.has_others();
  }

  void run_meanwhile() override { scheduler_.step_aside(); }

 private:
  Scheduler& scheduler_;
};

// Has the source read the rows of users' tables, and returns the other rows.
std::span<Access*> read_user_rows(RowSource& source, std::span<Access*> accesses) {
  const auto users = std::ranges::partition(
      accesses, [](const Access* access) { return is_system_table(access->table); });
  if (!users.empty()) source.read(users);
  return accesses.first(accesses.size() - users.size());
}

[[gnu::noinline]] void fetch_remote(Txn& txn, std::span<Access*> accesses, Epoch snapshot) {
  txn.may_step_aside = false;
  if (txn.sources.remote_rows != nullptr && snapshot == kLatest)
    accesses = read_user_rows(*txn.sources.remote_rows, accesses);
  if (!accesses.empty()) fetch_from_primaries(txn, accesses, snapshot);
}

void fetch_batch(Txn& txn, std::span<Access* const> accesses, Epoch snapshot) {
  auto* const probes = txn.allocate_raw<Probe>(accesses.size());
  std::array<Access*, kFetchBatch> here;
  std::array<Access*, kFetchBatch> remote;
  size_t here_count = 0;
  size_t remote_count = 0;
  bool any_of_users = false;
  IndexCache& indexes = txn.worker.writer.indexes();
  for (Access* access : accesses) {
    any_of_users |= !is_system_table(access->table);
    if (reads_here(txn, *access->placement, snapshot)) {
      new (probes + here_count) Probe{indexes.index(access->table, access->partition), access->key};
      here[here_count++] = access;
    } else {
      remote[remote_count++] = access;
    }
  }
  OtherFibers others(txn.worker.scheduler);
  find_all({probes, here_count}, txn.worker.rows.prefetches(),
           OtherFibers::may_run(txn) ? &others : nullptr);
  txn.may_step_aside &= !any_of_users;
  for (size_t i = 0; i < here_count; ++i) fetch_here(txn, *here[i], probes[i].found, snapshot);
  if (remote_count > 0) fetch_remote(txn, {remote.data(), remote_count}, snapshot);
}

bool has_policy(const Txn& txn, Epoch snapshot) {
  return txn.sources.policy != nullptr && snapshot == kLatest;
}

[[gnu::noinline]] void fetch_through_policy(Txn& txn, std::span<Access* const> accesses) {
  for (size_t done = 0; done < accesses.size(); done += kFetchBatch) {
    std::array<Access*, kFetchBatch> batch;
    const auto end =
        std::copy_n(&accesses[done], std::min(kFetchBatch, accesses.size() - done), batch.begin());
    fetch_directly(txn, read_user_rows(*txn.sources.policy, {batch.begin(), end}), kLatest);
  }
}

}  // namespace

void fetch(Txn& txn, std::span<Access* const> accesses, Epoch snapshot) {
  if (has_policy(txn, snapshot)) return fetch_through_policy(txn, accesses);
  fetch_directly(txn, accesses, snapshot);
}

void fetch_directly(Txn& txn, std::span<Access* const> accesses, Epoch snapshot) {
  const size_t per_batch = shrinkable(txn.worker.chaos, "txn.fetch_batch", kFetchBatch);
  for (size_t done = 0; done < accesses.size(); done += per_batch) {
    fetch_batch(txn, accesses.subspan(done, std::min(per_batch, accesses.size() - done)), snapshot);
  }
}

void fetch(Txn& txn, Access& access, Epoch snapshot) {
  const bool of_user = !is_system_table(access.table);
  if (!reads_here(txn, *access.placement, snapshot) ||
      (of_user && (has_policy(txn, snapshot) || OtherFibers::may_run(txn)))) {
    Access* const only = &access;
    return fetch(txn, {&only, 1}, snapshot);
  }
  txn.may_step_aside &= !of_user;
  IndexCache::Entry& entry = txn.worker.writer.indexes().get(access.table, access.partition);
  fetch_here(txn, access, entry.index->find(access.key, entry.hint), snapshot);
}

void fetch_declared(Txn& txn) {
  const std::span<Access*> rows = txn.allocate_array<Access*>(txn.accesses.size());
  const auto end = std::ranges::copy_if(txn.accesses, rows.begin(), [](const Access* access) {
                     return !access->fetched;
                   }).out;
  fetch(txn, {rows.begin(), end}, txn.mode.snapshot);
}

void fetch_remembered(Txn& txn, Access& access, RowRef& place, Epoch snapshot) {
  if (place && place.current()) return fetch_here(txn, access, place, snapshot);
  fetch(txn, access, snapshot);
  const bool is_here = access.is_local() && access.row.offset != Offset{};
  place = is_here ? txn.worker.rows.ref_of(access.row) : RowRef{};
}

}  // namespace tactus
