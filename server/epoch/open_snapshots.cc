#include "server/epoch/open_snapshots.h"

#include <utility>

namespace tactus {

void OpenSnapshots::add_user(Epoch snapshot) {
  Snapshot& open = open_[snapshot];
  ++open.users;
  open.opened = clock_.now();
}

void OpenSnapshots::remove_user(Epoch snapshot) {
  const auto open = open_.find(snapshot);
  if (open == open_.end() || --open->second.users > 0) return;
  open_.erase(open);
  closed_.push_back(snapshot);
}

std::vector<Epoch> OpenSnapshots::take_closed(Epoch sealing) {
  if (!open_.empty()) {
    const Instant expired = clock_.now() - max_age_;
    while (!open_.empty() && open_.begin()->first < sealing &&
           (open_.begin()->second.opened < expired || open_.begin()->first <= expired_through_)) {
      closed_.push_back(open_.extract(open_.begin()).key());
    }
  }
  return std::exchange(closed_, {});
}

}  // namespace tactus
