// YCSB's choices of rows and lengths.
#pragma once

#include "bench/workload/zipfian.h"
#include "bench/ycsb/config.h"

namespace tactus::bench::ycsb {

inline constexpr double kZipfianConstant = 0.99;

class LengthChooser {
 public:
  explicit LengthChooser(const Lengths& lengths);

  uint32_t draw(Random& random) const;

 private:
  Lengths lengths_;
  Zipfian ranks_;
  uint64_t total_weight_;
};

// YCSB's rows, drawn by the request distribution, as a RowPicker's `Rows`.
class Rows {
 public:
  // `sequence` is how far a sequential distribution has come.
  Rows(const Config& config, unsigned partitions, uint64_t sequence);

  uint64_t draw(Random& random) {
    if (config_.distribution != KeyDistribution::kUniform) return draw_unevenly(random);
    return config_.first_requested + random.below(config_.requested);
  }
  PartitionId partition(uint64_t row) const;

  // The rows below this number have been loaded, or their inserts answered.
  uint64_t count() const { return count_; }
  void grow_to(uint64_t count) { count_ = count; }

  uint64_t sequence() const { return sequence_; }

 private:
  uint64_t draw_unevenly(Random& random);
  uint64_t draw_scrambled(Random& random) const;
  uint64_t draw_latest(Random& random);
  uint64_t draw_hotspot(Random& random) const;
  uint64_t draw_exponential(Random& random) const;

  Config config_;
  unsigned partitions_;
  uint64_t count_;
  uint64_t sequence_;
  Zipfian ranks_;
  uint64_t scrambled_rows_;
  double exponential_mean_;
};

}  // namespace tactus::bench::ycsb
