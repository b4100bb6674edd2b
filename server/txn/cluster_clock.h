// The coordinator's clock as a node knows it, which leases and ages are measured by.
#pragma once

#include <mutex>
#include <optional>

#include "common/clock.h"

namespace tactus {

// The coordinator's time is within `delta` of `now`.
struct ClusterTime {
  Duration now;
  Duration delta;
};

// Thread-safe.
class ClusterClock {
 public:
  // See ClockEstimate in control.proto.
  struct Estimate {
    Instant at;
    Duration offset{};
    double drift_ppm = 0;
    Duration error{};
    double wander_ppm = 0;
  };

  explicit ClusterClock(const Clock& local) : local_(local) {}

  void set(std::optional<Estimate> estimate);

  // Reads the local clock afresh and converts it. Returns nothing while there is no estimate.
  std::optional<ClusterTime> read() const;

 private:
  const Clock& local_;
  mutable std::mutex mutex_;
  std::optional<Estimate> estimate_;
};

}  // namespace tactus
