// The snapshots that one worker has opened for its clients and procedures.
#pragma once

#include <algorithm>
#include <map>
#include <vector>

#include "common/clock.h"
#include "common/ids.h"

namespace tactus {

// Counts each snapshot's users. Other nodes learn from the worker's seals when one opens or closes.
class OpenSnapshots {
 public:
  OpenSnapshots(const Clock& clock, Duration max_age) : clock_(clock), max_age_(max_age) {}

  void add_user(Epoch snapshot);

  // Does nothing if the snapshot is not open here, for example because it has expired.
  void remove_user(Epoch snapshot);

  // Makes the snapshots up to this one too old, however young they are.
  void expire_through(Epoch snapshot) { expired_through_ = std::max(expired_through_, snapshot); }

  bool contains(Epoch snapshot) const { return open_.contains(snapshot); }

  // The snapshots that the seal of this epoch closes: those that have lost their last user, and
  // earlier ones that are too old.
  std::vector<Epoch> take_closed(Epoch sealing);

 private:
  struct Snapshot {
    unsigned users = 0;
    Instant opened{};
  };

  const Clock& clock_;
  Duration max_age_;
  std::map<Epoch, Snapshot> open_;
  std::vector<Epoch> closed_;
  Epoch expired_through_{};
};

}  // namespace tactus
