// Histograms of durations.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstdint>

#include "common/clock.h"

namespace tactus {

// The bucket scheme of HdrHistogram: each power of two is split into 2^kBits buckets of equal
// width, and values too small for that have a bucket each.
template <unsigned kBits>
struct LogLinearBuckets {
  static constexpr size_t bucket_of(uint64_t value) {
    const auto shift = static_cast<size_t>(std::bit_width(value >> (kBits + 1)));
    return (shift << kBits) + (value >> shift);
  }

  // The lowest value in `bucket`.
  static constexpr uint64_t start_of(size_t bucket) {
    const size_t shift = std::max<size_t>(bucket >> kBits, 1) - 1;
    return (bucket - (shift << kBits)) << shift;
  }
};

// The histogram that daemons export as metrics. Its buckets end at 16, 24, 32, 48, 64, ...
// microseconds. They are few, since each is a time series in Prometheus and a field of a heartbeat.
struct MetricHistogram {
  // Durations are counted in steps, and the scheme's first two buckets are merged into one.
  using Buckets = LogLinearBuckets<1>;
  static constexpr Duration kStep = std::chrono::microseconds(8);
  static constexpr size_t kBuckets = 42;  // The last has all above 16.8 s.

  // The longest duration in a bucket other than the last.
  static constexpr Duration bound(size_t bucket) {
    return kStep * static_cast<int64_t>(Buckets::start_of(bucket + 2));
  }

  static constexpr size_t bucket_of(Duration duration) {
    if (duration <= bound(0)) return 0;
    const auto steps = static_cast<uint64_t>((duration - Duration(1)) / kStep);
    return std::min(Buckets::bucket_of(steps) - 1, kBuckets - 1);
  }

  void add(Duration duration, uint64_t times = 1) {
    counts[bucket_of(duration)] += times;
    total_seconds += std::chrono::duration<double>(duration).count() * static_cast<double>(times);
  }

  MetricHistogram& operator+=(const MetricHistogram& more) {
    for (size_t bucket = 0; bucket < kBuckets; ++bucket) counts[bucket] += more.counts[bucket];
    total_seconds += more.total_seconds;
    return *this;
  }

  std::array<uint64_t, kBuckets> counts{};
  double total_seconds = 0;
};

}  // namespace tactus
