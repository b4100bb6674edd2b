// The last steps of every protocol's commit.
#pragma once

#include "server/txn/transaction.h"

namespace tactus {

// Takes the transaction's epoch, after locking and before validating. The epoch is not below that
// of `least`, nor below that of any node that the transaction has locked on, because each lock made
// this node enter its owner's epoch. No dependency can therefore point to an earlier epoch.
inline EpochGuard enter_epoch(Txn& txn, Version least) {
  txn.maybe_switch_fiber();
  return txn.worker.epochs.enter(epoch_of(least));
}

// The lowest version that commits take in the epoch. A simulation starts close to the epoch's last.
inline Version first_version_in(const Txn& txn, Epoch epoch) {
  constexpr uint64_t kTicks = uint64_t{1} << kTickBits;
  return Version{raw(first_version_of(next(epoch))) -
                 shrinkable(txn.worker.chaos, "epoch.ticks", kTicks)};
}

// The least version of the epoch that is not below `least`. A conflict if the epoch has none left.
Result<Version> version_in(Txn& txn, const EpochGuard& epoch, Version least);

// Writes the locked rows here, sends the others to their owners and all to their followers, and
// unlocks. It waits for nobody.
void install(Txn& txn, Version version);

}  // namespace tactus
