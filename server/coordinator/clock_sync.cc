#include "server/coordinator/clock_sync.h"

#include <algorithm>
#include <cmath>

namespace tactus::coordination {
namespace {

// The most that two clocks can drift apart, with one fast and the other slow. The extra 1 ppm
// covers measuring the elapsed time by the slow one.
constexpr double kMaxRelativePpm = 2 * kMaxDriftPpm + 1;
constexpr double kMaxDriftDoubtPpm = 25;
constexpr Duration kAnchorAge = std::chrono::seconds(30);
constexpr Duration kRounding{4};

double ppm(Duration part, Duration whole) {
  return 1e6 * static_cast<double>(part.count()) / static_cast<double>(whole.count());
}

Duration most_drift_over(Duration time) {
  const double nanoseconds = static_cast<double>(time.count()) * kMaxRelativePpm * 1e-6;
  return Duration(std::llround(nanoseconds)) + kRounding;
}

}  // namespace

void ClockSync::add_sample(Instant sent, Instant node_time, Instant received) {
  const Interval sample{node_time, sent - node_time, received - node_time};
  if (offset_) {
    if (node_time < offset_->node_time) return;  // A later sample has overtaken it.
    const Duration slack = most_drift_over(node_time - offset_->node_time);
    const Interval overlap{node_time, std::max(sample.low, offset_->low - slack),
                           std::min(sample.high, offset_->high + slack)};
    if (overlap.low <= overlap.high) {
      offset_ = overlap;
      measure_drift();
      return;
    }
  }
  // The first sample, or a clock has jumped and only the newest can be believed.
  offset_ = old_anchor_ = new_anchor_ = sample;
  drift_ppm_ = 0;
}

void ClockSync::measure_drift() {
  const Interval& now = *offset_;
  const Duration width = now.high - now.low;
  if (2 * width < old_anchor_.high - old_anchor_.low) old_anchor_ = new_anchor_ = now;
  if (now.node_time - new_anchor_.node_time > kAnchorAge) {
    old_anchor_ = new_anchor_;
    new_anchor_ = now;
  }
  const Duration span = now.node_time - old_anchor_.node_time;
  const Duration doubt = (width + old_anchor_.high - old_anchor_.low) / 2;
  if (span <= Duration::zero() || ppm(doubt, span) > kMaxDriftDoubtPpm) return;
  drift_ppm_ = ppm(now.middle() - old_anchor_.middle(), span);
}

std::optional<ClockBound> ClockSync::bound() const {
  if (!offset_) return std::nullopt;
  // The measured drift describes the past. The bound must hold even if the clocks now do the
  // opposite.
  return ClockBound{.node_time = offset_->node_time,
                    .offset = offset_->middle(),
                    .drift_ppm = drift_ppm_,
                    .error = (offset_->high - offset_->low) / 2 + kRounding,
                    .wander_ppm = kMaxRelativePpm + std::abs(drift_ppm_)};
}

}  // namespace tactus::coordination
