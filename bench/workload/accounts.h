// The numbered accounts of the two banking workloads.
#pragma once

#include "bench/workload/packed.h"
#include "bench/workload/row_picker.h"
#include "bench/workload/zipfian.h"
#include "common/routing.h"

namespace tactus::bench {

inline constexpr uint32_t kMaxAccounts = 1'000'000'000;

// The whole key is the prefix, so that an account's rows in several tables live together.
inline constexpr TableOptions kAccountTable{IndexKind::kHash, Partitioning::kByPrefix,
                                            sizeof(uint32_t)};

inline PartitionId partition_of_account(uint64_t account, unsigned partitions) {
  return partition_of_prefix(pack_key(static_cast<uint32_t>(account)), partitions);
}

struct AccountsConfig {
  uint32_t accounts = 100'000;
  double skew = 0;
  double cross_percent = kAnyPartition;

  Result<void> validate() const {
    if (accounts >= 2 && accounts <= kMaxAccounts && skew >= 0 && skew <= kMaxSkew &&
        (cross_percent == kAnyPartition || is_percent(cross_percent))) {
      return {};
    }
    return Error{ErrorCode::kInvalidArgument,
                 "--accounts, --skew or --cross-partition is out of range; see --help"};
  }
};

// The accounts as a RowPicker's `Rows`.
class Accounts {
 public:
  Accounts(const AccountsConfig& config, unsigned partitions)
      : ranks_(config.accounts, config.skew), partitions_(partitions) {}

  uint64_t draw(Random& random) const { return ranks_.draw(random); }
  PartitionId partition(uint64_t row) const { return partition_of_account(row, partitions_); }
  uint64_t count() const { return ranks_.items(); }

 private:
  Zipfian ranks_;
  unsigned partitions_;
};

}  // namespace tactus::bench
