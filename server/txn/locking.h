// Write locks at the primaries.
#pragma once

#include <span>

#include "server/txn/transaction.h"

namespace tactus {

// Locks the rows, remote ones first so that local ones are held for no round trip. Whatever the
// result, the transaction may hold locks until release_locks().
Result<void> lock_without_waiting(Txn& txn, std::span<Access* const> accesses);

// Locks the write set, and then does check_writes().
Result<void> lock_writes(Txn& txn);

// With the write set locked: checks that the rows in it that were read are unchanged, takes the
// sums of additions, refuses growth on a full node, and raises the transaction's floor.
Result<void> check_writes(Txn& txn);

// With the write set locked: the last logical time at which any of it was read or written.
Version last_time_of_overwritten(const Txn& txn);

// The fallback for a transaction that keeps losing: before it runs, it locks the rows that it used
// last time, in one global order and waiting for each. Nobody else waits with a lock held, so there
// is no deadlock. Fails only at the deadline or for lack of memory.
Result<void> lock_in_order(Txn& txn, const Footprint& footprint);

// Absent keys, ranges and shared rows are validated even in the fallback, so transactions in it can
// go on failing on each other's locks. This adds one lock for the whole cluster, for which they
// wait with no other held. Whoever has it loses only to transactions that have not come that far.
void add_turn(Footprint& footprint);

// Gives the access one Lock for each owner, if it has none.
std::span<Lock> locks_of(Txn& txn, Access& access);

void release_locks(Txn& txn);

}  // namespace tactus
