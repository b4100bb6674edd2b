#include "bench/tpcc/check.h"

#include "bench/driver/workload.h"
#include "bench/tpcc/calls.h"

namespace tactus::bench::tpcc {
namespace {

constexpr uint64_t kOrdersPerTask = 2000;
constexpr uint64_t kPaymentsPerTask = 20'000;
constexpr uint64_t kItemsPerTask = 4000;

// Bounds the tasks, should a counter be damaged. The last task takes whatever is left.
constexpr uint64_t kMaxTasksPerDistrict = 20'000;

// What ORDER, ORDER-LINE and HISTORY say of a customer.
struct CustomerSums {
  int64_t delivered = 0;
  int64_t paid = 0;
  uint32_t deliveries = 0;
  uint32_t payments = 0;
  OrderId newest_order = 0;
};

// What ORDER, ORDER-LINE, HISTORY and NEW-ORDER say of a district.
struct DistrictSums {
  uint64_t orders = 0;
  uint64_t declared_lines = 0;
  uint64_t lines = 0;
  uint64_t new_orders = 0;
  uint64_t deliveries = 0;  // By its customers' C_DELIVERY_CNT.
  uint64_t payments = 0;
  int64_t paid = 0;
  int64_t highest_order = 0;
  int64_t lowest_new_order = INT64_MAX;
  int64_t highest_new_order = 0;
  std::vector<CustomerSums> customers = std::vector<CustomerSums>(kCustomers);
};

using Counters = std::vector<WarehouseFigures>;  // From warehouse 1.

Result<Counters> read_counters(Inspector& inspector, WarehouseId warehouses) {
  Counters counters(warehouses);
  const Tasks tasks{warehouses, [&inspector](uint64_t index) {
                      return task_of("tpcc.audit_warehouse", {static_cast<WarehouseId>(index + 1)},
                                     inspector.partitions());
                    }};
  TACTUS_TRY(inspector.audit("districts", tasks, [&counters](uint64_t index, Reader& figures) {
    counters[index] = figures.fixed<WarehouseFigures>();
  }));
  return counters;
}

Effects effects_of(const Counters& counters) {
  Effects effects{};
  for (const WarehouseFigures& warehouse : counters) {
    effects[kCentsPaid] += warehouse.ytd;
    for (const WarehouseFigures::OfDistrict& district : warehouse.districts) {
      effects[kOrdersPlaced] += district.next_order;
      effects[kPaymentsMade] += district.payments;
      effects[kOrdersDelivered] += district.oldest_undelivered;
    }
  }
  return effects;
}

// Sums of stored amounts wrap, so that damaged rows cannot make them overflow.
int64_t plus(int64_t left, int64_t right) {
  return static_cast<int64_t>(static_cast<uint64_t>(left) + static_cast<uint64_t>(right));
}

class Check {
 public:
  Check(Inspector& inspector, const Counters& counters)
      : inspector_(inspector), counters_(counters), sums_(counters.size() * kDistricts) {}

  Result<void> run() {
    using District = WarehouseFigures::OfDistrict;
    TACTUS_TRY(audit("orders", "tpcc.audit_orders",
                     parts(kOrdersPerTask, [](const District& of) { return of.next_order; }),
                     &Check::take_orders));
    TACTUS_TRY(audit("history", "tpcc.audit_history",
                     parts(kPaymentsPerTask, [](const District& of) { return of.payments; }),
                     &Check::take_history));
    TACTUS_TRY(audit("customers", "tpcc.audit_customers",
                     parts(1, [](const District& /*of*/) { return 0; }), &Check::take_customers));
    TACTUS_TRY(audit("stock", "tpcc.audit_stock", stock_parts(), &Check::take_stock));
    for (size_t index = 0; index < counters_.size(); ++index) {
      check_warehouse(static_cast<WarehouseId>(index + 1));
    }
    if (ordered_ != supplied_) {
      inspector_.problems.add(
          "ORDER-LINE has {} new lines for {} units, {} of them remote; STOCK counts {}, {} and {}",
          ordered_.lines, ordered_.quantity, ordered_.remote_lines, supplied_.lines,
          supplied_.quantity, supplied_.remote_lines);
    }
    return {};
  }

 private:
  Result<void> audit(std::string_view what, std::string_view procedure,
                     const std::vector<Part>& parts, void (Check::*take)(const Part&, Reader&)) {
    const Tasks tasks{parts.size(), [&](uint64_t index) {
                        return task_of(procedure, parts[index], inspector_.partitions());
                      }};
    return inspector_.audit(what, tasks, [&](uint64_t index, Reader& figures) {
      (this->*take)(parts[index], figures);
    });
  }

  // Cuts each district's rows, which are numbered up to about `highest(counters)`.
  template <typename Highest>
  std::vector<Part> parts(uint64_t size, Highest highest) const {
    std::vector<Part> parts;
    for (uint16_t district = 1; district <= kDistricts; ++district) {
      for (size_t index = 0; index < counters_.size(); ++index) {
        const uint64_t last = std::min<uint64_t>(
            highest(counters_[index].districts[district - 1]) / size, kMaxTasksPerDistrict);
        for (uint64_t i = 0; i <= last; ++i) {
          parts.push_back(
              {static_cast<WarehouseId>(index + 1), district, Spans{0, kToTheEnd, size}.at(i)});
        }
        parts.back().rows.end = kToTheEnd;
      }
    }
    return parts;
  }

  std::vector<Part> stock_parts() const {
    const Spans items{1, kItems + 1, kItemsPerTask};
    std::vector<Part> parts;
    for (uint64_t i = 0; i < items.count(); ++i) {
      for (size_t index = 0; index < counters_.size(); ++index) {
        parts.push_back({static_cast<WarehouseId>(index + 1), 0, items.at(i)});
      }
    }
    return parts;
  }

  DistrictSums& sums_of(size_t warehouse, size_t district) {
    return sums_[(warehouse - 1) * kDistricts + district - 1];
  }

  // Null, after adding a problem, if a row names a customer who does not exist.
  CustomerSums* find_customer(size_t warehouse, size_t district, size_t customer) {
    if (warehouse - 1 < counters_.size() && district - 1 < kDistricts &&
        customer - 1 < kCustomers) {
      return &sums_of(warehouse, district).customers[customer - 1];
    }
    inspector_.problems.add(
        "a row names customer {} of warehouse {} district {}, who does not exist", customer,
        warehouse, district);
    return nullptr;
  }

  void take_orders(const Part& part, Reader& figures) {
    DistrictSums& sums = sums_of(part.warehouse, part.district);
    const auto totals = figures.fixed<OrderTotals>();
    sums.lines += totals.lines;
    sums.new_orders += totals.new_orders;
    if (totals.new_orders > 0) {
      sums.lowest_new_order = std::min<int64_t>(sums.lowest_new_order, totals.lowest_new_order);
      sums.highest_new_order = std::max<int64_t>(sums.highest_new_order, totals.highest_new_order);
    }
    ordered_.add(totals.demand);
    while (!figures.empty()) {
      const auto order = figures.fixed<OrderFigures>();
      ++sums.orders;
      sums.declared_lines += order.line_count;
      sums.highest_order = std::max<int64_t>(sums.highest_order, order.order);
      CustomerSums* customer = find_customer(part.warehouse, part.district, order.customer);
      if (customer == nullptr) continue;
      customer->delivered += order.delivered_amount;
      if (order.delivered != 0 && order.order >= kFirstUndelivered) ++customer->deliveries;
      customer->newest_order = std::max(customer->newest_order, order.order);
    }
  }

  void take_history(const Part& part, Reader& figures) {
    DistrictSums& sums = sums_of(part.warehouse, part.district);
    while (!figures.empty()) {
      const auto payment = figures.fixed<PaymentFigures>();
      ++sums.payments;
      sums.paid += payment.amount;
      CustomerSums* customer = find_customer(payment.warehouse, payment.district, payment.customer);
      if (customer == nullptr) continue;
      customer->paid += payment.amount;
      ++customer->payments;
    }
  }

  void take_customers(const Part& part, Reader& figures) {
    DistrictSums& district = sums_of(part.warehouse, part.district);
    for (CustomerId id = 1; id <= kCustomers; ++id) {
      const auto [account, newest_order] = figures.fixed<CustomerFigures>();
      const CustomerSums& sums = district.customers[id - 1];
      const Place place{part.warehouse, part.district, id};
      expect(place, "condition 10: C_BALANCE", account.balance,
             "sum(delivered OL_AMOUNT) - sum(H_AMOUNT)", sums.delivered - sums.paid);
      expect(place, "condition 12: C_BALANCE + C_YTD_PAYMENT",
             plus(account.balance, account.ytd_payment), "sum(delivered OL_AMOUNT)",
             sums.delivered);
      expect(place, "C_PAYMENT_CNT", account.payment_count, "count(HISTORY)", sums.payments);
      expect(place, "C_DELIVERY_CNT", account.delivery_count, "count(deliveries)", sums.deliveries);
      expect(place, "the indexed newest order", newest_order, "max(O_ID)", sums.newest_order);
      district.deliveries += account.delivery_count;
    }
  }

  void take_stock(const Part& /*part*/, Reader& figures) { supplied_.add(figures.fixed<Demand>()); }

  void check_warehouse(WarehouseId warehouse) {
    const WarehouseFigures& counters = counters_[warehouse - 1];
    int64_t district_ytd = 0;
    int64_t paid = 0;
    for (DistrictId district = 1; district <= kDistricts; ++district) {
      const DistrictSums& sums = sums_of(warehouse, district);
      check_district({warehouse, district}, counters.districts[district - 1], sums);
      district_ytd = plus(district_ytd, counters.districts[district - 1].ytd);
      paid += sums.paid;
    }
    expect({warehouse}, "condition 1: W_YTD", counters.ytd, "sum(D_YTD)", district_ytd);
    expect({warehouse}, "condition 8: W_YTD", counters.ytd, "sum(H_AMOUNT)", paid);
  }

  // Where a problem was found. The parts that do not apply are zero.
  struct Place {
    unsigned warehouse = 0;
    unsigned district = 0;
    unsigned customer = 0;
  };

  void check_district(const Place& place, const WarehouseFigures::OfDistrict& counters,
                      const DistrictSums& sums) {
    const int64_t last_order = int64_t{counters.next_order} - 1;
    expect(place, "condition 2: D_NEXT_O_ID - 1", last_order, "max(O_ID)", sums.highest_order);
    if (sums.new_orders > 0) {
      expect(place, "condition 2: D_NEXT_O_ID - 1", last_order, "max(NO_O_ID)",
             sums.highest_new_order);
      expect(place, "condition 3: max(NO_O_ID) - min(NO_O_ID) + 1",
             sums.highest_new_order - sums.lowest_new_order + 1, "count(NEW-ORDER)",
             sums.new_orders);
    }
    expect(place, "condition 4: sum(O_OL_CNT)", sums.declared_lines, "count(ORDER-LINE)",
           sums.lines);
    expect(place, "condition 9: D_YTD", counters.ytd, "sum(H_AMOUNT)", sums.paid);
    // The specification's condition 11 lacks the sum of C_DELIVERY_CNT, and so holds only until the
    // first Delivery.
    expect(place, "condition 11: count(ORDER) - count(NEW-ORDER)", sums.orders - sums.new_orders,
           "2100 + sum(C_DELIVERY_CNT)", kFirstUndelivered - 1 + sums.deliveries);
    expect(place, "the count of payments", counters.payments, "count(HISTORY)", sums.payments);
    expect(place, "the oldest undelivered order", counters.oldest_undelivered, "min(NO_O_ID)",
           std::min(sums.lowest_new_order, last_order + 1));
  }

  void expect(const Place& place, std::string_view left_name, std::integral auto left,
              std::string_view right_name, std::integral auto right) {
    if (std::cmp_equal(left, right)) return;
    inspector_.problems.add("{} is {} but {} is {}, in warehouse {}{}{}", left_name, left,
                            right_name, right, place.warehouse,
                            place.district == 0 ? "" : fmt::format(" district {}", place.district),
                            place.customer == 0 ? "" : fmt::format(" customer {}", place.customer));
  }

  Inspector& inspector_;
  const Counters& counters_;
  std::vector<DistrictSums> sums_;
  Demand ordered_{};
  Demand supplied_{};
};

}  // namespace

Task task_of(std::string_view procedure, const Part& part, unsigned partitions) {
  return {procedure, std::string(bytes_of(part)),
          partition_of_warehouse(part.warehouse, partitions)};
}

Result<Effects> measure(Inspector& inspector, WarehouseId warehouses) {
  TACTUS_TRY_ASSIGN(const Counters counters, read_counters(inspector, warehouses));
  return effects_of(counters);
}

Result<Effects> check(Inspector& inspector, WarehouseId warehouses) {
  TACTUS_TRY_ASSIGN(const Counters counters, read_counters(inspector, warehouses));
  TACTUS_TRY(Check(inspector, counters).run());
  return effects_of(counters);
}

}  // namespace tactus::bench::tpcc
