// Time, passed in so that a simulation can own it.
#pragma once

#include <chrono>

namespace tactus {

using Duration = std::chrono::nanoseconds;
using Instant = std::chrono::time_point<std::chrono::steady_clock, Duration>;

inline constexpr Instant kNever = Instant::max();

// A monotonic clock: a step of the wall clock does not move it. Any thread may read it.
class Clock {
 public:
  virtual ~Clock() = default;
  virtual Instant now() const = 0;
};

// The host's clock. It makes no system call, and keeps counting while the host is suspended.
const Clock& host_clock();

}  // namespace tactus
