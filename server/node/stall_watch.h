// Notices, from one heartbeat to the next, that epochs or workers stand still.
#pragma once

#include <memory>
#include <span>
#include <vector>

#include "server/node/worker.h"

namespace tactus {

// Belongs to the agent's thread. It only samples counters, so it costs a worker no clock read.
class StallWatch {
 public:
  // Each is measured from the first look that saw it, and so errs downwards.
  struct Reading {
    Duration commits{};  // How long a call has waited with no epoch committing.
    Duration worker{};   // The longest for which any worker has not been polled.
  };

  StallWatch(const EpochGate& gate, std::span<const std::unique_ptr<Worker>> workers)
      : gate_(gate), workers_(workers), polls_(workers.size()) {}

  Reading look(bool serving, Instant now);

 private:
  struct Counter {
    Duration still_for(uint64_t value, bool should_move, Instant now);

    uint64_t last = 0;
    Instant since = kNever;
  };

  const EpochGate& gate_;
  std::span<const std::unique_ptr<Worker>> workers_;
  Counter committed_;
  std::vector<Counter> polls_;
};

}  // namespace tactus
