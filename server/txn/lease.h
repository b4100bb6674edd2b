// DrTM's read leases. Readers share one, and nobody releases it: it ends.
//
// A lease only ever spares a validation. A row that could not be leased, or whose lease cannot be
// confirmed, is validated by its version like any other.
#pragma once

#include <span>

#include "server/txn/transaction.h"

namespace tactus {

// Takes or joins a lease on each fetched row that is still as it was seen.
void take_leases(Txn& txn, std::span<Access* const> accesses);

// With every lock held: confirms the reads whose leases still hold, on nodes that have entered the
// epoch. It sends nothing.
void confirm_leases(Txn& txn, Epoch epoch);

}  // namespace tactus
