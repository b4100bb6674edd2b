#include "bench/ycsb/distributions.h"

#include <numeric>

#include "bench/ycsb/record.h"
#include "common/routing.h"

namespace tactus::bench::ycsb {
namespace {

constexpr uint64_t kScrambledRanks = 10'000'000'000;

Zipfian ranks_for(const Config& config) {
  if (config.distribution == KeyDistribution::kZipfian) return {kScrambledRanks, kZipfianConstant};
  if (config.distribution == KeyDistribution::kLatest) return {config.records, kZipfianConstant};
  return {config.requested, config.distribution == KeyDistribution::kSkewed ? config.skew : 0};
}

// Ranks are hashed onto the rows that there will be, so that inserts do not change which are
// popular. YCSB allows for twice the expected inserts; the bound keeps redraws few.
uint64_t scrambled_rows(const Config& config) {
  const double inserts =
      2 * static_cast<double>(config.operations) * config.proportions[raw(Operation::kInsert)];
  return config.requested + 1 + static_cast<uint64_t>(std::min(inserts, 16.0 * config.requested));
}

}  // namespace

LengthChooser::LengthChooser(const Lengths& lengths)
    : lengths_(lengths),
      ranks_(lengths.most - lengths.least + 1,
             lengths.distribution == LengthDistribution::kZipfian ? kZipfianConstant : 0),
      total_weight_(std::accumulate(lengths.weights.begin(), lengths.weights.end(), uint64_t{0})) {}

uint32_t LengthChooser::draw(Random& random) const {
  if (lengths_.distribution == LengthDistribution::kConstant) return lengths_.most;
  if (lengths_.distribution != LengthDistribution::kHistogram) {
    return lengths_.least + static_cast<uint32_t>(ranks_.draw(random));
  }
  uint64_t point = random.below(total_weight_);
  uint32_t length = lengths_.least;
  for (const uint32_t weight : lengths_.weights) {
    if (point < weight) break;
    point -= weight;
    length += lengths_.least;
  }
  return std::min(length, lengths_.most);
}

Rows::Rows(const Config& config, unsigned partitions, uint64_t sequence)
    : config_(config),
      partitions_(partitions),
      count_(config.records),
      sequence_(sequence),
      ranks_(ranks_for(config)),
      scrambled_rows_(scrambled_rows(config)),
      exponential_mean_(-config.exponential_fraction * config.records /
                        std::log1p(-config.exponential_percentile / 100)) {}

uint64_t Rows::draw_unevenly(Random& random) {
  switch (config_.distribution) {
    case KeyDistribution::kZipfian:
      return draw_scrambled(random);
    case KeyDistribution::kLatest:
      return draw_latest(random);
    case KeyDistribution::kHotspot:
      return draw_hotspot(random);
    case KeyDistribution::kSequential:
      return config_.first_requested + sequence_++ % config_.requested;
    case KeyDistribution::kExponential:
      return draw_exponential(random);
    default:
      return config_.first_requested + ranks_.draw(random);
  }
}

PartitionId Rows::partition(uint64_t row) const {
  const KeyName key(config_, row);
  return partition_of({}, key, hash_key(key), partitions_);
}

uint64_t Rows::draw_scrambled(Random& random) const {
  while (true) {
    const uint64_t row = config_.first_requested + fnv_hash(ranks_.draw(random)) % scrambled_rows_;
    if (row < count_) return row;
  }
}

uint64_t Rows::draw_latest(Random& random) {
  // The ranks follow the table's growth in steps of 0.1%, since working them out is slow.
  if (count_ > ranks_.items() + ranks_.items() / 1000) ranks_ = Zipfian(count_, kZipfianConstant);
  return count_ - 1 - ranks_.draw(random);
}

uint64_t Rows::draw_hotspot(Random& random) const {
  const auto hot = static_cast<uint64_t>(config_.requested * config_.hot_data_fraction);
  const uint64_t cold = config_.requested - hot;
  const bool in_hot = cold == 0 || (hot > 0 && random.chance(config_.hot_operation_fraction));
  return config_.first_requested + (in_hot ? random.below(hot) : hot + random.below(cold));
}

// The age of the row is exponential, cut off at the oldest.
uint64_t Rows::draw_exponential(Random& random) const {
  const double within = -std::expm1(-static_cast<double>(count_) / exponential_mean_);
  const double age = -exponential_mean_ * std::log1p(-random.fraction() * within);
  return count_ - 1 - std::min(static_cast<uint64_t>(age), count_ - 1);
}

}  // namespace tactus::bench::ycsb
