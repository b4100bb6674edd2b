// Makes sure that every copy has room for a transaction's writes, before they are decided.
#pragma once

#include "server/txn/transaction.h"

namespace tactus {

// Takes credit for the writes, which are locked. It may wait while a node frees memory, so the
// transaction must not have entered an epoch yet. release_locks() calls release_credit().
Result<void> admit_writes(Txn& txn);

inline void release_credit(Txn& txn) {
  if (txn.charges.empty()) return;
  txn.worker.credit.spend(txn.charges);
  txn.charges.clear();
}

// For a run whose placeholder the node had no memory for. Waits as admit_writes() does, and returns
// a conflict if the node then has room, or else its refusal.
Error await_room(Txn& txn, NodeId node, const Access& access);

}  // namespace tactus
