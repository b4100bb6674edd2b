#include "server/node/calls/call_timer.h"

#include <algorithm>

#include "server/runtime/fiber.h"

namespace tactus {
namespace {

// A sampled call that takes longer is an exception, and the excess counts only once.
constexpr Duration kLongestTypical = std::chrono::milliseconds(1);

}  // namespace

void CallTimer::start() {
  fiber_ = &scheduler_.current();
  fiber_->time_away = Duration::zero();
  started_ = clock_.now();
}

void CallTimer::stop() {
  const Duration away = std::exchange(fiber_->time_away, std::nullopt).value_or(Duration::zero());
  const Duration busy = std::max(clock_.now() - started_ - away, Duration::zero());
  telemetry_.note_cpu_time(*routine_, busy + (weight_ - 1) * std::min(busy, kLongestTypical));
}

}  // namespace tactus
