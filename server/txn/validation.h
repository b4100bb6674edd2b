// Checks at the primaries that what a transaction read still holds.
#pragma once

#include "server/txn/transaction.h"

namespace tactus {

// Checks that each row, absent key and range that was read is unchanged and unlocked, on a node
// that has entered `epoch`. It passes over written rows, which were checked under their locks, and
// over those that the protocol has confirmed.
Result<void> validate_unchanged(Txn& txn, Epoch epoch);

// As validate_unchanged(), having first made each stay so until a logical time. Passes over rows
// that are already known to.
Result<void> validate_until(Txn& txn, Version time);

}  // namespace tactus
