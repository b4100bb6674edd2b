// The last steps of every protocol's commit.
#pragma once

#include "server/txn/transaction.h"

namespace tactus {

// Takes the transaction's epoch: after locking and before validating, and none below that of a
// version that it saw or of a node that it locked on. So no dependency points to an earlier epoch.
inline EpochGuard enter_epoch(Txn& txn, Version floor) {
  txn.interleave();
  return txn.site.epochs.enter(epoch_of(floor));
}

// The least version of the epoch that is not below `least`. A conflict if the epoch has none left.
Result<Version> version_in(Txn& txn, const EpochGuard& epoch, Version least);

// Writes the locked rows here, sends the others to their owners and all to their followers, and
// unlocks. It waits for nobody.
void install(Txn& txn, Version version);

}  // namespace tactus
