// Checks at the primaries that what a transaction read still holds.
#pragma once

#include "server/txn/extension_cache.h"
#include "server/txn/transaction.h"

namespace tactus {

// Checks that each row, absent key and range that was read is unchanged and unlocked, on a node
// that has entered `epoch`. It passes over written rows, which were checked under their locks, and
// over confirmed ones.
Result<void> validate_unchanged(Txn& txn, Epoch epoch);

// Makes the same checks for a transaction that commits at a logical time. It first raises each rts
// to that time, so that no later writer can take an earlier one. It also passes over the rows whose
// rts is already known to reach that far.
Result<void> validate_until(Txn& txn, Version time, ExtensionCache& extensions);

}  // namespace tactus
