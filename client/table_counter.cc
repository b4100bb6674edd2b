#include "client/table_counter.h"

#include <algorithm>
#include <thread>

#include "client/table_list.h"

namespace tactus {
namespace {

using namespace std::chrono_literals;

constexpr Duration kSnapshotLife = 250ms;
constexpr Duration kRetryPause = 20ms;

class TableCounter {
 public:
  TableCounter(Caller& caller, const std::function<Result<ClusterStatus>()>& status)
      : caller_(caller), status_(status) {}

  bool finished() const { return finished_; }
  Instant last_progress() const { return last_progress_; }
  std::vector<TableStats> take_result() { return std::move(counted_); }

  // Counts at one snapshot, until it has had its time. After a failure it may be called again.
  Result<void> count_for_a_while() {
    TACTUS_TRY_ASSIGN(const auto lease, SnapshotLease::open(caller_, {}));
    TACTUS_TRY_ASSIGN(const ClusterStatus status, status_());
    if (!status.leader || status.partitions.empty()) return unavailable(status);
    // A place in a walk means nothing to another copy.
    if (std::exchange(view_, status.view) != status.view)
      partition_ = {.number = partition_.number};
    TACTUS_TRY_ASSIGN(const std::vector<TableInfo> tables,
                      tables_in(caller_.call(wire::kListTables, {},
                                             {.delivery = Delivery::kReadOnly}, {lease->epoch()})));
    const Instant end = host_clock().now() + kSnapshotLife;
    do {
      const auto next = counted_.empty() ? tables.begin()
                                         : std::ranges::upper_bound(tables, counted_.back().name,
                                                                    {}, &TableInfo::name);
      finished_ = next == tables.end();
      if (finished_) break;
      if (next->name != table_.name || next->options != options_) begin_table(*next);
      TACTUS_TRY(count_page(status, lease->epoch()));
      last_progress_ = host_clock().now();
    } while (last_progress_ < end);
    return {};
  }

 private:
  struct PartitionCount {
    uint32_t number = 0;
    uint64_t rows = 0;
    uint64_t bytes = 0;
    std::string resume;
  };

  static Error unavailable(const ClusterStatus& status) {
    return {ErrorCode::kUnavailable, "cannot count the tables: " + status.problem};
  }

  void begin_table(const TableInfo& table) {
    table_ = {.name = table.name};
    options_ = table.options;
    partition_ = {};
  }

  Result<void> count_page(const ClusterStatus& status, uint64_t snapshot) {
    const uint32_t primary = status.partitions.at(partition_.number).primary;
    if (primary == 0) return unavailable(status);
    const wire::WalkRequest request{table_.name, partition_.number, partition_.resume};
    const Reply reply = caller_.call(wire::kCount, {wire::encode(request).view()},
                                     {.delivery = Delivery::kReadOnly}, {snapshot, primary});
    TACTUS_TRY_ASSIGN(const auto page, decode_result<wire::CountPage>(wire::kCount, reply));
    partition_.rows += page.row_count;
    partition_.bytes += page.byte_count;
    partition_.resume = page.resume;
    if (!page.resume.empty()) return {};

    table_.rows += partition_.rows;
    table_.bytes += partition_.bytes;
    partition_ = {.number = partition_.number + 1};
    if (options_.partitioning == Partitioning::kEverywhere ||
        partition_.number == status.partitions.size()) {
      counted_.push_back(table_);
    }
    return {};
  }

  Caller& caller_;
  const std::function<Result<ClusterStatus>()>& status_;
  std::vector<TableStats> counted_;  // By name, as the catalogue lists them.
  TableStats table_;                 // The finished partitions of the table that is being counted.
  TableOptions options_;
  PartitionCount partition_;
  uint64_t view_ = 0;
  Instant last_progress_ = host_clock().now();
  bool finished_ = false;
};

}  // namespace

Result<std::vector<TableStats>> count_tables(Caller& caller,
                                             const std::function<Result<ClusterStatus>()>& status,
                                             Duration timeout) {
  TableCounter counter(caller, status);
  while (!counter.finished()) {
    const Result<void> counted = counter.count_for_a_while();
    if (counted.ok()) continue;
    if (!is_retryable(counted.error().code) ||
        host_clock().now() - counter.last_progress() >= timeout) {
      return counted.error();
    }
    std::this_thread::sleep_for(kRetryPause);
  }
  return counter.take_result();
}

}  // namespace tactus
