// Counts of durations, in buckets that end at 16, 24, 32, 48, 64, ... microseconds.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstdint>

#include "common/clock.h"

namespace tactus {

struct Histogram {
  static constexpr size_t kBuckets = 42;  // The last has all above 16.8 s.

  // The longest duration in a bucket other than the last.
  static constexpr Duration bound(size_t bucket) {
    return std::chrono::microseconds((bucket % 2 == 0 ? 16 : 24) << (bucket / 2));
  }

  static constexpr size_t bucket_of(Duration duration) {
    if (duration <= bound(0)) return 0;
    const auto steps = static_cast<uint64_t>((duration.count() - 1) / (bound(0).count() / 2));
    const auto octave = static_cast<size_t>(std::bit_width(steps)) - 2;
    return std::min(2 * octave + (steps >> octave) - 1, kBuckets - 1);
  }

  void add(Duration duration, uint64_t times = 1) {
    counts[bucket_of(duration)] += times;
    total_seconds += std::chrono::duration<double>(duration).count() * static_cast<double>(times);
  }

  Histogram& operator+=(const Histogram& more) {
    for (size_t bucket = 0; bucket < kBuckets; ++bucket) counts[bucket] += more.counts[bucket];
    total_seconds += more.total_seconds;
    return *this;
  }

  std::array<uint64_t, kBuckets> counts{};
  double total_seconds = 0;
};

}  // namespace tactus
