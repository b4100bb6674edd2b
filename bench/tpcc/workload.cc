#include <ctime>

#include "bench/driver/workloads.h"
#include "bench/tpcc/check.h"
#include "bench/tpcc/random.h"

namespace tactus::bench {
namespace {

using namespace tpcc;

struct TableShape {
  Table table;
  TableOptions options;
  uint64_t rows_per_warehouse;  // Zero if that varies, or if the table belongs to none.
};

constexpr uint64_t kWarehouseCustomers = uint64_t{kDistricts} * kCustomers;

constexpr TableShape kTables[] = {
    {Warehouse::kTable, kHashed, 1},
    {WarehouseYtd::kTable, kHashed, 1},
    {OldestUndelivered::kTable, kHashed, 1},
    {District::kTable, kHashed, kDistricts},
    {DistrictYtd::kTable, kHashed, kDistricts},
    {DistrictNextOrder::kTable, kHashed, kDistricts},
    {Customer::kTable, kHashed, kWarehouseCustomers},
    {CustomerData::kTable, kHashed, kWarehouseCustomers},
    {kCustomersByName, kHashed, uint64_t{kDistricts} * kLastNames},
    {Stock::kTable, kHashed, kItems},
    {StockInfo::kTable, kHashed, kItems},
    {History::kTable, kOrdered, 0},
    {Order::kTable, kOrdered, 0},
    {kNewOrders, kOrdered, 0},
    {OrderLine::kTable, kOrdered, 0},
    {Item::kTable, kCopied, 0},
};

constexpr Spans kItemSpans{1, kItems + 1, 2000};
constexpr Spans kOrderSpans{1, kLoadedOrders + 1, 500};

using Loads = std::vector<std::pair<std::string_view, Part>>;

// Lists the calls that load one warehouse. The caller fills in the warehouse and the date.
Loads loads_of_a_warehouse() {
  Loads loads{{"tpcc.load_warehouse", {}}};
  for (uint64_t i = 0; i < kItemSpans.count(); ++i) {
    loads.push_back({"tpcc.load_stock", {0, 0, kItemSpans.at(i)}});
  }
  for (uint16_t district = 1; district <= kDistricts; ++district) {
    loads.push_back({"tpcc.load_customers", {0, district}});
  }
  // Orders are listed span by span, so that tasks which run at the same time are of different
  // districts, and each only appends to its district's keys.
  for (uint64_t i = 0; i < kOrderSpans.count(); ++i) {
    for (uint16_t district = 1; district <= kDistricts; ++district) {
      loads.push_back({"tpcc.load_orders", {0, district, kOrderSpans.at(i)}});
    }
  }
  return loads;
}

class Tpcc final : public Workload {
 public:
  explicit Tpcc(const Calls::Config& config) : config_(config) {}

  Description describe() const override {
    Description description{
        .name = "tpcc",
        .types = {"new_order", "payment", "order_status", "delivery", "stock_level"},
        .effects = {{{"new orders", 1},
                     {"payments", 1},
                     {"cents paid", kMaxPayment},
                     {"orders delivered", kDistricts}}},
        .make_generator = make_generator<Calls>,
        .config = std::string(bytes_of(config_)),
        .dataset = "tpcc",
        .shape =
            fmt::format("{} warehouse{}", config_.warehouses, config_.warehouses == 1 ? "" : "s")};
    for (const TableShape& shape : kTables) {
      description.tables.push_back({std::string(shape.table.name()), shape.options});
    }
    return description;
  }

  // The items come first; then the warehouses take turns, so that all nodes are busy.
  Tasks load(unsigned partitions) const override {
    const Loads loads = loads_of_a_warehouse();
    const uint64_t warehouses = config_.warehouses;
    const auto date = static_cast<Date>(std::time(nullptr));
    return {kItemSpans.count() + loads.size() * warehouses, [=](uint64_t index) {
              if (index < kItemSpans.count()) {
                Task task = task_of("tpcc.load_items", {0, 0, kItemSpans.at(index)}, partitions);
                task.home = static_cast<PartitionId>(index % partitions);
                return task;
              }
              index -= kItemSpans.count();
              auto [procedure, part] = loads[index / warehouses];
              part.warehouse = static_cast<WarehouseId>(index % warehouses + 1);
              part.date = date;
              return task_of(procedure, part, partitions);
            }};
  }

  Result<Effects> measure(Inspector& inspector) const override {
    return tpcc::measure(inspector, config_.warehouses);
  }

  Result<Effects> check(Inspector& inspector) const override {
    for (const TableShape& shape : kTables) {
      if (shape.rows_per_warehouse == 0) continue;
      inspector.expect_rows(shape.table, shape.rows_per_warehouse * config_.warehouses);
    }
    inspector.expect_rows(Item::kTable, kItems);
    return tpcc::check(inspector, config_.warehouses);
  }

 private:
  Calls::Config config_;
};

}  // namespace

std::unique_ptr<Workload> make_tpcc(const Calls::Config& config) {
  return std::make_unique<Tpcc>(config);
}

}  // namespace tactus::bench
