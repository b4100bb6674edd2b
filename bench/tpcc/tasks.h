// The procedures that load and audit TPC-C's tables, a task at a time.
#pragma once

#include "bench/tpcc/schema.h"

namespace tactus::bench::tpcc {

// The argument of every load and audit procedure. Each uses only the fields that it needs.
struct Part {
  WarehouseId warehouse;
  uint16_t district;
  RowSpan rows;
  Date date;
};

Outcome load_items(Context& txn, Args args);
Outcome load_warehouse(Context& txn, Args args);  // With its districts.
Outcome load_stock(Context& txn, Args args);
Outcome load_customers(Context& txn, Args args);  // A district's, with their history and index.
Outcome load_orders(Context& txn, Args args);

// Each audit procedure below is followed by the structs that it returns as its figures.

// Returns one WarehouseFigures.
Outcome audit_warehouse(Context& txn, Args args);

struct WarehouseFigures {
  struct OfDistrict {
    int64_t ytd;
    uint64_t payments;
    OrderId next_order;
    OrderId oldest_undelivered;
  };

  int64_t ytd;
  std::array<OfDistrict, kDistricts> districts;
};

// Order lines added since the load, or what the stock has recorded of them.
struct Demand {
  uint64_t lines;
  uint64_t quantity;
  uint64_t remote_lines;

  void add(const Demand& other) {
    lines += other.lines;
    quantity += other.quantity;
    remote_lines += other.remote_lines;
  }
  friend bool operator==(const Demand&, const Demand&) = default;
};

// Returns one OrderTotals, then an OrderFigures for each order. Checks conditions 5, 6 and 7.
Outcome audit_orders(Context& txn, Args args);

struct OrderTotals {
  uint64_t lines;
  uint64_t new_orders;
  OrderId lowest_new_order;  // Zero if there is none.
  OrderId highest_new_order;
  Demand demand;
};

struct OrderFigures {
  OrderId order;
  uint32_t delivered_amount;
  CustomerId customer;
  uint8_t line_count;
  uint8_t delivered;
};

// Returns a PaymentFigures for each row of HISTORY.
Outcome audit_history(Context& txn, Args args);

struct PaymentFigures {
  int32_t amount;
  WarehouseId warehouse;  // `warehouse` and `district` are the customer's.
  uint16_t district;
  uint32_t customer;
};

// Returns a CustomerFigures for each customer of a district. Checks the index by name.
Outcome audit_customers(Context& txn, Args args);

struct CustomerFigures {
  CustomerAccount account;
  uint64_t newest_order;
};

// Returns one Demand, from the stock's counters. For warehouse 1 it checks the items too.
Outcome audit_stock(Context& txn, Args args);

// A value of `rows.end` that means no bound, for the last task of a district's orders or history.
inline constexpr uint32_t kToTheEnd = UINT32_MAX;

}  // namespace tactus::bench::tpcc
