#include "server/txn/locking.h"

#include "server/txn/admission.h"
#include "server/txn/remote_lock.h"
#include "server/txn/remote_search.h"

namespace tactus {
namespace {

// False for a write that a nested abort has undone.
bool needs_lock(const Access& access) { return access.written() || !access.listed; }

[[gnu::always_inline]] inline LockResult lock_here(Txn& txn, RowLock& lock) {
  const Access& access = *lock.access;
  LocalRows& rows = txn.worker.rows;
  std::optional<LockResult> result;
  if (lock.row.offset != Offset{})
    result = rows.try_lock(rows.ref_of(lock.row), txn.lock_word, lock.row);
  if (!result)
    result = rows.lock(lock_query(txn, access), access.key, size_to_reserve(access), lock.row);
  if (*result == LockResult::kHeld) txn.hold(lock);
  return *result;
}

// Writers of a row with several owners compete for the first one's lock before they ask for the
// others. Otherwise each may get some of them, and none all, time after time.
Result<void> lock_first_copies(Txn& txn, std::span<Access* const> accesses,
                               std::span<RowLock*> wanted) {
  size_t count = 0;
  for (Access* access : accesses) {
    if (!needs_lock(*access) || access->placement->owners.size() == 1) continue;
    RowLock& first = locks_of(txn, *access).front();
    if (first.held) continue;
    if (txn.worker.peers.is_direct(first.node)) {
      TACTUS_TRY(result_of(txn, lock_here(txn, first), first));
    } else {
      wanted[count++] = &first;
    }
  }
  return lock_in_rounds(txn, wanted.first(count));
}

// Takes the locks that need a round trip.
[[gnu::noinline]] Result<void> lock_indirect(Txn& txn, std::span<Access* const> accesses) {
  locate(txn, accesses);
  size_t most = 0;
  for (Access* access : accesses) most += access->placement->owners.size();
  const std::span<RowLock*> wanted = txn.allocate_array<RowLock*>(most);
  if (most > accesses.size()) TACTUS_TRY(lock_first_copies(txn, accesses, wanted));
  size_t count = 0;
  for (Access* access : accesses) {
    if (!needs_lock(*access)) continue;
    for (RowLock& lock : locks_of(txn, *access)) {
      if (!lock.held && !txn.worker.peers.is_direct(lock.node)) wanted[count++] = &lock;
    }
  }
  return lock_in_rounds(txn, wanted.first(count));
}

// The inline form of locks_of(), for a row with one owner.
[[gnu::always_inline]] inline RowLock& sole_lock_of(Txn& txn, Access& access) {
  if (access.locks.empty()) {
    access.locks = {new (txn.allocate(sizeof(RowLock)))
                        RowLock{&access, access.placement->primary, false, access.row},
                    1};
  }
  return access.locks.front();
}

}  // namespace

std::span<RowLock> locks_of(Txn& txn, Access& access) {
  if (!access.locks.empty()) return access.locks;
  const Placement& placement = *access.placement;
  access.locks = txn.allocate_array<RowLock>(placement.owners.size());
  for (size_t i = 0; i < access.locks.size(); ++i) {
    RowLock& lock = access.locks[i];
    lock.access = &access;
    lock.node = placement.owners[i];
    if (lock.node == placement.primary) lock.row = access.row;
  }
  return access.locks;
}

Result<void> lock_without_waiting(Txn& txn, std::span<Access* const> accesses) {
  const Peers& peers = txn.worker.peers;
  if (std::any_of(accesses.begin(), accesses.end(), [&](const Access* access) {
        const Placement& placement = *access->placement;
        return !peers.is_direct(placement.primary) || placement.owners.size() > 1;
      })) {
    TACTUS_TRY(lock_indirect(txn, accesses));
  }
  for (Access* access : accesses) {
    if (!needs_lock(*access)) continue;
    const bool sole = access->placement->owners.size() == 1;
    for (RowLock& lock :
         sole ? std::span(&sole_lock_of(txn, *access), 1) : locks_of(txn, *access)) {
      if (lock.held) continue;
      const LockResult result = lock_here(txn, lock);
      if (result != LockResult::kHeld) return result_of(txn, result, lock);
      txn.maybe_switch_fiber();
    }
  }
  return {};
}

void release_lock(Txn& txn, RowLock& lock) {
  if (!std::exchange(lock.held, false)) return;
  WorkerContext& worker = txn.worker;
  worker.peers.unlock(lock.node, lock.row.offset, txn.lock_word);
  if (lock.node == worker.view.self() && lock.row.stamp == Stamp()) {  // An unused placeholder.
    worker.writer.tombstones().push({worker.rows.ref_of(lock.row), lock.access->partition});
  }
}

void release_locks(Txn& txn) {
  for (RowLock* lock : txn.locks) {
    if (lock->held) release_lock(txn, *lock);
  }
  txn.locks.clear();
  release_credit(txn);
}

}  // namespace tactus
