// When to repeat a message that has not been answered.
#pragma once

#include <algorithm>

#include "common/clock.h"

namespace tactus::coordination {

// Soon at first, in case it was lost; then less often, since the node is probably busy.
class ResendTimer {
 public:
  void start(Instant now) {
    interval_ = kFirst;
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

  Duration interval_ = kFirst;
  Instant due_ = kNever;
};

}  // namespace tactus::coordination
