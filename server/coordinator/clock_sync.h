// Bounds the difference between one node's clock and the coordinator's.
#pragma once

#include <optional>

#include "common/clock.h"

namespace tactus::coordination {

// The most that any one clock may run fast or slow. Its rate may change at any moment.
inline constexpr double kMaxDriftPpm = 200;

// The fields of control.ClockEstimate, which control.proto explains.
struct ClockBound {
  Instant node_time{};
  Duration offset{};
  double drift_ppm = 0;
  Duration error{};
  double wander_ppm = 0;
};

// A round trip confines the offset to an interval, whichever way its delay was split. Older
// intervals widen by the most that the clocks can have drifted, and the bound is their overlap.
class ClockSync {
 public:
  // The node read `node_time` between `sent` and `received` on the coordinator's clock.
  void add_sample(Instant sent, Instant node_time, Instant received);

  std::optional<ClockBound> bound() const;

 private:
  struct Interval {
    Instant node_time;
    Duration low;
    Duration high;

    Duration middle() const { return low + (high - low) / 2; }
  };

  void measure_drift();

  std::optional<Interval> offset_;
  Interval old_anchor_{};  // The earlier sample against which drift is measured.
  Interval new_anchor_{};  // Replaces `old_anchor_` when it is old enough itself.
  double drift_ppm_ = 0;
};

}  // namespace tactus::coordination
