// When to repeat a message that has not been answered.
#pragma once

#include <algorithm>

#include "common/chaos.h"
#include "common/clock.h"

namespace tactus::coordination {

// Fires soon at first, in case the message was lost, and then less often, since the node is
// probably busy.
class ResendTimer {
 public:
  explicit ResendTimer(Chaos* chaos)
      : first_(shrinkable(chaos, "coordinator.first_resend", kFirst)) {}

  void start(Instant now) {
    interval_ = first_;
    due_ = now + interval_;
  }
  void stop() { due_ = kNever; }

  // Whether to resend now. If so, the timer runs on.
  bool fires(Instant now) {
    if (now < due_) return false;
    interval_ = std::min(2 * interval_, kLongest);
    due_ = now + interval_;
    return true;
  }

  Instant due() const { return due_; }

 private:
  static constexpr Duration kFirst = std::chrono::milliseconds(10);
  static constexpr Duration kLongest = std::chrono::milliseconds(160);

  Duration first_;
  Duration interval_ = first_;
  Instant due_ = kNever;
};

}  // namespace tactus::coordination
