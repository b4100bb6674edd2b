// Reading rows by key.
#pragma once

#include <span>

#include "server/txn/transaction.h"

namespace tactus {

// Whether the run reads a partition from this node's own copy.
inline bool reads_here(const Txn& txn, const Placement& placement, Epoch snapshot) {
  const Role role = placement.role;
  return role == Role::kPrimary ||
         (role == Role::kBackup && (snapshot != kLatest || txn.sources.backups));
}

// Sets `seen` and `value` of each access, as of `snapshot`, from the run's sources. It does not
// mark them as read.
void fetch(Txn& txn, std::span<Access* const> accesses, Epoch snapshot);
void fetch(Txn& txn, Access& access, Epoch snapshot);

// Fetches without going through the run's ReadPolicy, which is how a policy itself reads rows.
void fetch_directly(Txn& txn, std::span<Access* const> accesses, Epoch snapshot);

// Fetches the rows that the transaction has named but not yet fetched.
void fetch_declared(Txn& txn);

// Fetches a system row that every transaction reads. `place` remembers where this node keeps it,
// for the rest of the view.
void fetch_remembered(Txn& txn, Access& access, RowRef& place, Epoch snapshot);

}  // namespace tactus
