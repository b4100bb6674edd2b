// The nodes' half of the consistency check; bench/tpcc/check.cc has the other.

#include "bench/workload/audit.h"

#include <map>
#include <set>

#include "bench/tpcc/tasks.h"

namespace tactus::bench::tpcc {
namespace {

constexpr size_t kDistrictPrefix = sizeof(WarehouseId) + sizeof(DistrictId);

// The rows of a district whose next key part, a Number, is in the part's span.
template <typename Number>
std::span<const Entry> scan_part(Context& txn, const Table& table, const Part& part) {
  const auto district = static_cast<DistrictId>(part.district);
  const auto from = pack_key(part.warehouse, district, Number{part.rows.first});
  if (part.rows.end == kToTheEnd) {
    return txn.scan(table, {from, pack_key(part.warehouse, static_cast<DistrictId>(district + 1))});
  }
  return txn.scan(table, {from, pack_key(part.warehouse, district, Number{part.rows.end})});
}

OrderId order_of(const Entry& entry) { return key_part<OrderId>(entry.key, kDistrictPrefix); }

// Removes and returns the leading rows that belong to the order.
std::span<const Entry> take_rows_of(OrderId order, std::span<const Entry>& rows) {
  size_t count = 0;
  while (count < rows.size() && order_of(rows[count]) == order) ++count;
  const std::span<const Entry> taken = rows.first(count);
  rows = rows.subspan(count);
  return taken;
}

// Walks ORDER, NEW-ORDER and ORDER-LINE side by side.
class OrderAudit {
 public:
  OrderAudit(Context& txn, const Part& part)
      : part_(part),
        orders_(scan_part<OrderId>(txn, Order::kTable, part)),
        new_orders_(scan_part<OrderId>(txn, kNewOrders, part)),
        lines_(scan_part<OrderId>(txn, OrderLine::kTable, part)) {}

  const Audit& run() {
    OrderTotals totals{lines_.size(), new_orders_.size()};
    if (!new_orders_.empty()) {
      totals.lowest_new_order = order_of(new_orders_.front());
      totals.highest_new_order = order_of(new_orders_.back());
    }
    Buffer each;
    for (const Entry& entry : orders_) {
      const OrderId id = order_of(entry);
      skip_orphans_below(id);
      if (const auto order = audit_.row<Order>(entry.value, id)) each.put_fixed(check(id, *order));
    }
    skip_orphans_below(uint64_t{kToTheEnd} + 1);
    totals.demand = demand_;
    audit_.figures.put_fixed(totals);
    audit_.figures.put_raw(each.view());
    return audit_;
  }

 private:
  void broken(int condition, OrderId order, std::string_view how) {
    audit_.problems.add("condition {}: order {} of warehouse {} district {} {}", condition, order,
                        part_.warehouse, part_.district, how);
  }

  void skip_orphans_below(uint64_t order) {
    while (!new_orders_.empty() && order_of(new_orders_.front()) < order) {
      const OrderId orphan = order_of(new_orders_.front());
      take_rows_of(orphan, new_orders_);
      broken(5, orphan, "is in NEW-ORDER but not in ORDER");
    }
    while (!lines_.empty() && order_of(lines_.front()) < order) {
      const OrderId orphan = order_of(lines_.front());
      take_rows_of(orphan, lines_);
      broken(6, orphan, "has lines but is not in ORDER");
    }
  }

  OrderFigures check(OrderId id, const Order& order) {
    const bool delivered = order.carrier != 0;
    if (delivered != take_rows_of(id, new_orders_).empty()) {
      broken(5, id,
             delivered ? "has a carrier but is in NEW-ORDER"
                       : "has no carrier but is not in NEW-ORDER");
    }
    const std::span<const Entry> lines = take_rows_of(id, lines_);
    if (lines.size() != order.line_count) {
      broken(6, id, fmt::format("has {} lines but O_OL_CNT {}", lines.size(), order.line_count));
    }
    OrderFigures figures{id, 0, order.customer, static_cast<uint8_t>(order.line_count), delivered};
    for (const Entry& entry : lines) {
      const auto line = audit_.row<OrderLine>(entry.value, id);
      if (!line) continue;
      if ((line->delivery_date != 0) != delivered) {
        broken(7, id, "has a line whose OL_DELIVERY_D disagrees with O_CARRIER_ID");
      }
      if (line->delivery_date != 0) figures.delivered_amount += line->amount;
      if (id > kLoadedOrders) demand_.add({1, line->quantity, line->supplier != part_.warehouse});
    }
    return figures;
  }

  const Part& part_;
  const std::span<const Entry> orders_;
  std::span<const Entry> new_orders_;  // Those not yet matched with an order, like the lines.
  std::span<const Entry> lines_;
  Demand demand_{};
  Audit audit_;
};

// The index that the customers' rows imply: ordered by last name, then by first name.
using NameIndex = std::map<Text<16>, std::set<std::pair<Text<16>, CustomerId>>>;

void check_name_index(Context& txn, const Part& part, const NameIndex& expected, Audit& audit) {
  for (const auto& [last, namesakes] : expected) {
    std::string ids;
    for (const auto& [first, id] : namesakes) ids += bytes_of(id);
    const NameKey key(part.warehouse, static_cast<DistrictId>(part.district), last);
    if (txn.get(kCustomersByName, key) != ids) {
      audit.problems.add("the index by name is wrong for customer {} of warehouse {} district {}",
                         namesakes.begin()->second, part.warehouse, part.district);
    }
  }
}

template <typename Row>
Row get_or_zero(Context& txn, Audit& audit, std::string_view key, uint64_t number) {
  return audit.row<Row>(txn.get(Row::kTable, key), number).value_or(Row{});
}

}  // namespace

Outcome audit_warehouse(Context& txn, Args args) {
  const WarehouseId warehouse = input_of<Part>(args).warehouse;
  Audit audit;
  get_or_zero<Warehouse>(txn, audit, pack_key(warehouse), warehouse);
  const auto oldest = get_or_zero<OldestUndelivered>(txn, audit, pack_key(warehouse), warehouse);
  WarehouseFigures figures{
      get_or_zero<WarehouseYtd>(txn, audit, pack_key(warehouse), warehouse).ytd};
  for (DistrictId district = 1; district <= kDistricts; ++district) {
    const auto key = pack_key(warehouse, district);
    get_or_zero<District>(txn, audit, key, district);
    const auto totals = get_or_zero<DistrictYtd>(txn, audit, key, district);
    figures.districts[district - 1] = {
        totals.ytd, totals.payments,
        get_or_zero<DistrictNextOrder>(txn, audit, key, district).order,
        oldest.order[district - 1]};
  }
  audit.figures.put_fixed(figures);
  return audit.commit(txn);
}

Outcome audit_orders(Context& txn, Args args) {
  const auto part = input_of<Part>(args);
  return OrderAudit(txn, part).run().commit(txn);
}

Outcome audit_history(Context& txn, Args args) {
  Audit audit;
  for (const Entry& entry : scan_part<uint64_t>(txn, History::kTable, input_of<Part>(args))) {
    const auto row =
        audit.row<History>(entry.value, key_part<uint64_t>(entry.key, kDistrictPrefix));
    if (!row) continue;
    audit.figures.put_fixed(PaymentFigures{row->amount, row->customer_warehouse,
                                           row->customer_district, row->customer});
  }
  return audit.commit(txn);
}

Outcome audit_customers(Context& txn, Args args) {
  const auto part = input_of<Part>(args);
  Batch rows(txn, size_t{2} * kCustomers);
  for (CustomerId id = 1; id <= kCustomers; ++id) {
    const auto key = pack_key(part.warehouse, static_cast<DistrictId>(part.district), id);
    rows.add<Customer>(key);
    rows.add<CustomerData>(key);
  }
  rows.fetch();

  Audit audit;
  NameIndex names;
  size_t place = 0;
  for (CustomerId id = 1; id <= kCustomers; ++id) {
    const auto customer = audit.row<Customer>(rows[place++].value, id).value_or(Customer{});
    audit.row<CustomerData>(rows[place++].value, id);
    names[customer.profile.last].emplace(customer.profile.first, id);
    audit.figures.put_fixed(CustomerFigures{customer.account, customer.newest_order});
  }
  check_name_index(txn, part, names, audit);
  return audit.commit(txn);
}

Outcome audit_stock(Context& txn, Args args) {
  const auto part = input_of<Part>(args);
  const bool with_items = part.warehouse == 1;
  Batch rows(txn, size_t{3} * part.rows.checked_size());
  for (ItemId item = part.rows.first; item < part.rows.end; ++item) {
    rows.add<Stock>(pack_key(part.warehouse, item));
    rows.add<StockInfo>(pack_key(part.warehouse, item));
    if (with_items) rows.add<Item>(pack_key(item));
  }
  rows.fetch();

  Audit audit;
  Demand demand{};
  size_t place = 0;
  for (ItemId item = part.rows.first; item < part.rows.end; ++item) {
    const auto stock = audit.row<Stock>(rows[place++].value, item);
    audit.row<StockInfo>(rows[place++].value, item);
    if (with_items) audit.row<Item>(rows[place++].value, item);
    if (!stock) continue;
    if (stock->quantity < 10 || stock->quantity > 100) {
      audit.problems.add("warehouse {} has {} of item {}, outside 10 to 100", part.warehouse,
                         stock->quantity, item);
    }
    demand.add({stock->order_count, stock->ytd, stock->remote_count});
  }
  audit.figures.put_fixed(demand);
  return audit.commit(txn);
}

}  // namespace tactus::bench::tpcc
