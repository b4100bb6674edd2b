// Reading rows by key: from this node's copies, with one-sided READs, or by asking the owner.
#pragma once

#include <span>

#include "server/txn/transaction.h"

namespace tactus {

inline constexpr size_t kFetchBatch = 48;  // Also bounds a reply's size.

// Whether the run reads a partition from this node's own copy.
inline bool reads_here(const Txn& txn, const Placement& placement, Epoch snapshot) {
  const Role role = placement.role;
  return role == Role::kPrimary ||
         (role == Role::kBackup && (snapshot != kLatest || txn.mode.from_backups));
}

// Sets `seen` and `value` of each access, as of `snapshot`. It does not mark them read.
void fetch(Txn& txn, std::span<Access* const> accesses, Epoch snapshot);
void fetch(Txn& txn, Access& access, Epoch snapshot);

// As fetch(), past the transaction's warden.
void fetch_unguarded(Txn& txn, std::span<Access* const> accesses, Epoch snapshot);

// Fetches the rows that the transaction has named and not fetched.
void fetch_declared(Txn& txn);

// Fetches a row from what its primary has said, such as a reply of Owner::answer_fetch().
void take_fetched(Txn& txn, Access& access, const RowState& state, std::string_view value);
void take_fetched(Txn& txn, Access& access, Reader& reply);

// As fetch(), for a system row that every transaction reads. `place` remembers it within a view.
void fetch_again(Txn& txn, Access& access, RowRef& place, Epoch snapshot);

// Tries to find where the primaries keep these remote rows, without their CPUs.
void locate(Txn& txn, std::span<Access* const> accesses);

void ask_fetch(Round& round, NodeId owner, const Query& query, std::string_view key);

}  // namespace tactus
