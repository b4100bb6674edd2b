// The timestamps of timestamp ordering.
#pragma once

#include <algorithm>

#include "server/txn/install.h"

namespace tactus {

// Hands out one worker's timestamps. A timestamp is a Version, so its high bits are its epoch. Each
// worker of the view has its own residue modulo their number, so no two hand out the same one.
class Timestamps {
 public:
  Timestamps(const ClusterView& view, unsigned workers, unsigned worker)
      : stride_(view.members().size() * workers),
        residue_((std::ranges::find(view.members(), view.self()) - view.members().begin()) *
                     workers +
                 worker) {}

  // Makes all later timestamps come after this one.
  void observe(Version time) { last_ = std::max(last_, time); }

  // A timestamp in the guarded epoch, after every version that the transaction has seen. A conflict
  // if the epoch has none left.
  Result<Version> take(Txn& txn, const EpochGuard& epoch) {
    const uint64_t least =
        raw(std::max({next(last_), next(txn.newest_seen), first_version_in(txn, epoch.epoch())}));
    const Version own{least + (residue_ + stride_ - least % stride_) % stride_};
    TACTUS_TRY_ASSIGN(last_, version_in(txn, epoch, own));
    return last_;
  }

 private:
  uint64_t stride_;
  uint64_t residue_;
  Version last_{};
};

}  // namespace tactus
