// Taking and releasing rows' lock words at their primaries.
#pragma once

#include <span>

#include "server/txn/transaction.h"

namespace tactus {

// Tries once to lock each row. Remote rows come first, so that no local lock is held across a round
// trip. Whatever the result, the transaction may hold locks until release_locks().
Result<void> lock_without_waiting(Txn& txn, std::span<Access* const> accesses);

// The access's locks, one for each owner. They are made on first use, not yet held.
std::span<RowLock> locks_of(Txn& txn, Access& access);

// These skip locks that are not held, and wait for nobody.
void release_lock(Txn& txn, RowLock& lock);
void release_locks(Txn& txn);

}  // namespace tactus
