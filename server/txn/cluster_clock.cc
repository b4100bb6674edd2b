#include "server/txn/cluster_clock.h"

#include <cmath>

namespace tactus {
namespace {

Duration parts_per_million(double ppm, Duration of) {
  return Duration(static_cast<int64_t>(std::ceil(ppm * 1e-6 * static_cast<double>(of.count()))));
}

}  // namespace

void ClusterClock::set(std::optional<Estimate> estimate) {
  const std::lock_guard lock(mutex_);
  estimate_ = estimate;
}

std::optional<ClusterTime> ClusterClock::read() const {
  const std::lock_guard lock(mutex_);
  if (!estimate_) return std::nullopt;
  const Instant now = local_.now();
  const Duration age = now - estimate_->at;
  return ClusterTime{
      now.time_since_epoch() + estimate_->offset + parts_per_million(estimate_->drift_ppm, age),
      estimate_->error + parts_per_million(estimate_->wander_ppm, std::chrono::abs(age))};
}

}  // namespace tactus
