// Skewed ranks, by the method of Gray et al., "Quickly Generating Billion-Record Synthetic
// Databases" (SIGMOD 1994), which YCSB uses too.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>

#include "common/random.h"

namespace tactus::bench {

inline constexpr double kMaxSkew = 0.999;

// The sum of i^-theta for i from 1 to n, for 0 <= theta < 1. All but the first terms come from the
// Euler-Maclaurin formula, so the cost does not grow with n.
inline double zeta(uint64_t n, double theta) {
  constexpr uint64_t kSummed = 32;
  double sum = 0;
  for (uint64_t i = 1; i <= std::min(n, kSummed); ++i)
    sum += std::pow(static_cast<double>(i), -theta);
  if (n <= kSummed) return sum;
  const auto tail = [theta](double x) {
    return std::pow(x, -theta) * (x / (1 - theta) + 0.5 - theta / (12 * x));
  };
  return sum + tail(static_cast<double>(n)) - tail(kSummed);
}

// Draws rank r of [0, items) with a probability close to (r + 1)^-theta / zeta. Uniform at theta 0.
class Zipfian {
 public:
  Zipfian(uint64_t items, double theta)
      : items_(items), theta_(theta), zeta_two_(zeta(2, theta)), zeta_all_(zeta(items, theta)) {
    if (items > 2) {
      eta_ =
          (1 - std::pow(2 / static_cast<double>(items), 1 - theta)) / (1 - zeta_two_ / zeta_all_);
    }
  }

  uint64_t items() const { return items_; }

  uint64_t draw(Random& random) const {
    if (theta_ == 0) return random.below(items_);
    const double point = random.fraction();
    if (point * zeta_all_ < 1) return 0;
    if (point * zeta_all_ < zeta_two_) return 1;
    const double share = std::pow(eta_ * point - eta_ + 1, 1 / (1 - theta_));
    return std::min(static_cast<uint64_t>(static_cast<double>(items_) * share), items_ - 1);
  }

 private:
  uint64_t items_;
  double theta_;
  double zeta_two_;
  double zeta_all_;
  double eta_ = 0;
};

}  // namespace tactus::bench
