// What a commit checks once its write set is locked.
#pragma once

#include "server/txn/transaction.h"

namespace tactus {

// Checks that the written rows that were also read are unchanged, computes the sums of additions,
// refuses growth on a full node, and raises Txn::newest_seen to the overwritten versions.
Result<void> check_writes(Txn& txn);

// Locks the write set without waiting, and then calls check_writes().
Result<void> lock_writes(Txn& txn);

// The last logical time at which any row of the locked write set was read or written.
Version last_time_of_overwritten(const Txn& txn);

}  // namespace tactus
