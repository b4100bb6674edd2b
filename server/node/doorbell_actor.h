// An actor that sleeps until its doorbell rings or its time is due.
#pragma once

#include <atomic>

#include "common/actor.h"
#include "common/doorbell.h"

namespace tactus {

class DoorbellActor : public Actor {
 public:
  explicit DoorbellActor(const Clock& clock) : clock_(clock) {}

  void sleep() override;
  void wake() override {
    rung_.store(true);
    bell_.ring();
  }

 protected:
  // Sleeps, but also wakes if the descriptor becomes readable. It returns at once if wake() was
  // called since the last sleep.
  void sleep_on(int other_fd);

 private:
  const Clock& clock_;
  std::atomic<bool> rung_ = false;
  Doorbell bell_;
};

}  // namespace tactus
