// Picks the distinct rows of a transaction, with a chosen share of transactions across partitions.
#pragma once

#include <algorithm>
#include <optional>
#include <utility>
#include <vector>

#include "bench/workload/generator.h"
#include "common/random.h"

namespace tactus::bench {

// In place of a percentage of cross-partition transactions: rows fall where they are drawn.
inline constexpr double kAnyPartition = -1;

constexpr bool is_percent(double value) { return value >= 0 && value <= 100; }

// Rows are numbers. `Rows` has
//   uint64_t draw(Random&);                    one by the workload's distribution
//   PartitionId partition(uint64_t row) const;
//   uint64_t count() const;                    no fewer than a transaction picks
template <typename Rows>
class RowPicker {
 public:
  RowPicker(Rows rows, const Scope& scope, double cross_percent)
      : rows_(std::move(rows)),
        homes_(scope.homes),
        cross_percent_(scope.partitions() > 1 ? cross_percent : kAnyPartition),
        spare_(scope.partitions()) {}

  Rows& rows() { return rows_; }
  const Rows& rows() const { return rows_; }
  PartitionId home() const { return home_; }
  bool is_home(uint64_t row) const { return homes_[raw(rows_.partition(row))]; }

  // Starts a transaction, and returns its first row, whose partition is in the generator's scope.
  // Returns nothing if many draws find no such row.
  std::optional<uint64_t> first(Random& random) {
    for (size_t draws = most_draws(); draws > 0; --draws) {
      const uint64_t row = rows_.draw(random);
      const PartitionId partition = rows_.partition(row);
      if (!homes_[raw(partition)]) continue;
      start(random, row, partition);
      return row;
    }
    return std::nullopt;
  }

  // Starts a transaction with a row that was chosen in another way.
  void start(Random& random, uint64_t row, PartitionId partition) {
    home_ = partition;
    picked_.assign(1, row);
    maybe_picked_ = uint64_t{1} << row % 64;
    if (cross_percent_ == kAnyPartition) {
      wanted_ = Place::kAnywhere;
    } else {
      wanted_ = random.chance(cross_percent_ / 100) ? Place::kElsewhere : Place::kAtHome;
    }
  }

  // A row that the transaction does not have yet.
  [[gnu::always_inline]] uint64_t another(Random& random) {
    const bool anywhere = wanted_ == Place::kAnywhere;
    uint64_t row = anywhere ? rows_.draw(random) : 0;
    if (!anywhere || is_picked(row)) row = search(random);
    maybe_picked_ |= uint64_t{1} << row % 64;
    picked_.push_back(row);
    return row;
  }

 private:
  enum class Place { kAnywhere, kAtHome, kElsewhere };

  static constexpr size_t kMaxSpare = 256;

  size_t most_draws() const { return 64 * homes_.size(); }
  [[gnu::always_inline]] bool is_picked(uint64_t row) const {
    return (maybe_picked_ >> row % 64 & 1) != 0 && std::ranges::count(picked_, row) != 0;
  }

  // Draws a new row in the wanted place. If many draws find none, as in a tiny table, it takes any
  // row that is not yet picked.
  [[gnu::noinline]] uint64_t search(Random& random) {
    uint64_t row = 0;
    size_t draws = most_draws();
    while (draws > 0 && (!draw_in_place(random, row) || is_picked(row))) --draws;
    while (draws == 0 && is_picked(row)) row = (row + 1) % rows_.count();
    if (wanted_ == Place::kElsewhere) wanted_ = Place::kAnywhere;
    return row;
  }

  // A row drawn for the wrong partition is kept for a transaction that has its home there, so that
  // staying at home takes about one draw a row, however many partitions there are.
  bool draw_in_place(Random& random, uint64_t& row) {
    if (std::vector<uint64_t>& spare = spare_[raw(home_)];
        wanted_ == Place::kAtHome && !spare.empty()) {
      row = spare.back();
      spare.pop_back();
      return true;
    }
    row = rows_.draw(random);
    if (wanted_ == Place::kAnywhere) return true;
    const PartitionId partition = rows_.partition(row);
    if ((partition == home_) == (wanted_ == Place::kAtHome)) return true;
    if (spare_[raw(partition)].size() < kMaxSpare) spare_[raw(partition)].push_back(row);
    return false;
  }

  Rows rows_;
  std::vector<bool> homes_;
  double cross_percent_;
  std::vector<std::vector<uint64_t>> spare_;  // By partition.
  std::vector<uint64_t> picked_;
  uint64_t maybe_picked_ = 0;  // Bit `row % 64` is set for each picked row, as a quick filter.
  PartitionId home_{};
  Place wanted_ = Place::kAnywhere;
};

}  // namespace tactus::bench
