// YCSB's core workload, as a generator and the procedures need to know it.
#pragma once

#include <array>
#include <cstdint>
#include <string_view>

#include "bench/workload/row_picker.h"
#include "tactus/limits.h"

namespace tactus::bench::ycsb {

enum class Operation : uint8_t { kRead, kUpdate, kInsert, kScan, kReadModifyWrite };

inline constexpr size_t kOperations = 5;

enum class KeyDistribution : uint8_t {
  kUniform,
  kZipfian,  // YCSB's: ten billion ranks at 0.99, hashed onto the rows.
  kLatest,
  kHotspot,
  kSequential,
  kExponential,
  kSkewed,  // Zipfian over exactly the rows, at Config::skew.
};

enum class LengthDistribution : uint8_t { kConstant, kUniform, kZipfian, kHistogram };

inline constexpr uint32_t kMaxRecords = 1'000'000'000;
inline constexpr uint32_t kMaxFields = 10'000;
inline constexpr uint32_t kMaxZeroPadding = 100;
inline constexpr uint32_t kMaxKeysPerTxn = 1000;
inline constexpr uint32_t kMaxScanLength = 1'000'000;

struct Lengths {
  LengthDistribution distribution;
  uint32_t least;
  uint32_t most;
  // For kHistogram: bucket i stands for (i + 1) * least, up to `most`.
  std::array<uint32_t, 256> weights{};
};

// The defaults are YCSB's; `records` and `operations` default to the values in its workload files.
struct Config {
  std::array<char, kMaxNameBytes + 1> table_name{"usertable"};
  uint32_t records = 1000;
  uint32_t fields = 10;
  Lengths field_lengths{LengthDistribution::kConstant, 1, 100};
  uint32_t zero_padding = 1;
  // ordered_keys, read_all_fields, write_all_fields and verify_reads are each 0 or 1.
  uint32_t ordered_keys = 0;
  uint32_t read_all_fields = 1;
  uint32_t write_all_fields = 0;
  uint32_t verify_reads = 0;

  uint64_t operations = 1000;
  std::array<double, kOperations> proportions{0.95, 0.05};  // By Operation.
  Lengths scan_lengths{LengthDistribution::kUniform, 1, 1000};
  uint32_t keys_per_txn = 1;
  double cross_percent = kAnyPartition;

  KeyDistribution distribution = KeyDistribution::kUniform;
  // Requests go to `requested` rows from this one on, and to rows that the run inserts.
  uint32_t first_requested = 0;
  uint32_t requested = 1000;
  double skew = 0;
  double hot_data_fraction = 0.2;
  double hot_operation_fraction = 0.8;
  double exponential_percentile = 95;
  double exponential_fraction = 0.8571428571;

  std::string_view table() const { return table_name.data(); }
  bool has(Operation operation) const { return proportions[raw(operation)] > 0; }

  // Whether the sum of the fields' counters counts the writes; see bench/ycsb/record.h.
  bool counters_count_writes() const;

  // Its errors name the properties at fault.
  Result<void> validate() const;
};

}  // namespace tactus::bench::ycsb
