// The fallback for a call that keeps losing conflicts: it locks its rows before it runs.
#pragma once

#include "server/txn/footprint.h"

namespace tactus {

// Locks the rows of the last run in the footprint's order, waiting for each. Nobody waits for a
// lock word in any other order, so there is no deadlock. Fails only at the deadline or for lack of
// memory.
Result<void> lock_in_order(Txn& txn, const Footprint& footprint);

// Puts one lock for the whole cluster at the front of the footprint.
//
// Absent keys, ranges and rows that every node has are validated even in the fallback, so calls in
// the fallback can go on failing on each other's locks. With this lock they take turns, and the one
// that holds it can lose only to calls that have not come that far.
void add_global_lock(Footprint& footprint);

// Waits for the global lock, if the footprint has it, and for no other row.
Result<void> await_global_lock(Txn& txn, const Footprint& footprint);

// Tries once to take the global lock. A change of the catalogue does so because it makes every
// running transaction lose, and a series of them could otherwise starve a long one for ever.
Result<void> try_global_lock(Txn& txn);

}  // namespace tactus
