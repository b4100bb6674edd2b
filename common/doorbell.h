// Wakes a thread that sleeps when its poll() finds nothing.
#pragma once

#include <atomic>

#include "common/clock.h"

namespace tactus {

// The sleeper calls arm(), polls once more, and then calls wait() or disarm(). Others publish their
// work and then ring(), which makes a system call only if the bell is armed.
class Doorbell {
 public:
  Doorbell() = default;
  Doorbell(const Doorbell&) = delete;
  Doorbell& operator=(const Doorbell&) = delete;
  ~Doorbell();

  // Wakes the sleeper, if the bell is armed. Any thread may call it.
  void ring();

  void arm();
  void disarm() { armed_.store(false); }

  // Sleeps until a ring, the timeout, or `other_fd` is readable; then disarms.
  void wait(Duration timeout, int other_fd = -1);

 private:
  std::atomic<bool> armed_ = false;
  int event_fd_ = -1;  // Made by the first arm(), so a simulation needs none.
};

}  // namespace tactus
