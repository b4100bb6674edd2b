#include "server/node/doorbell_actor.h"

#include <algorithm>

namespace tactus {

void DoorbellActor::sleep() { sleep_on(-1); }

void DoorbellActor::sleep_on(int other_fd) {
  constexpr Duration kLongestSleep = std::chrono::seconds(10);
  bell_.arm();
  if (rung_.exchange(false)) return bell_.disarm();
  const Instant now = clock_.now();
  bell_.wait(std::min(due(), now + kLongestSleep) - now, other_fd);
  rung_.exchange(false);  // The poll that follows will find the work.
}

}  // namespace tactus
