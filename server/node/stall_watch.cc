#include "server/node/stall_watch.h"

#include <algorithm>
#include <utility>

namespace tactus {

Duration StallWatch::Counter::still_for(uint64_t value, bool should_move, Instant now) {
  const bool is_still = std::exchange(last, value) == value && should_move;
  since = is_still ? std::min(since, now) : kNever;
  return is_still ? now - since : Duration::zero();
}

StallWatch::Reading StallWatch::look(bool serving, Instant now) {
  Reading reading{
      committed_.still_for(raw(gate_.committed()), serving && gate_.wanted() != Epoch{}, now)};
  for (size_t number = 0; number < workers_.size(); ++number) {
    Counter& polls = polls_[number];
    reading.worker =
        std::max(reading.worker, polls.still_for(workers_[number]->polls(), true, now));
    if (polls.since != kNever) workers_[number]->wake();  // It may only be idle.
  }
  return reading;
}

}  // namespace tactus
