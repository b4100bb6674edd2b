// The tables of TPC-C 5.11, clause 1.3.
//
// Columns that are part of a key are not repeated in the row. Money is in cents, rates are in
// ten-thousandths, dates are seconds since 1970, and zero stands for null. Some tables are split by
// column: a counter that one transaction writes is kept apart from what the others only read, and
// wide columns are kept apart from those that change.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>

#include "bench/workload/packed.h"
#include "common/routing.h"

namespace tactus::bench::tpcc {

using WarehouseId = uint16_t;
using DistrictId = uint8_t;
using CustomerId = uint16_t;
using OrderId = uint32_t;
using ItemId = uint32_t;
using Date = uint32_t;

// Warehouses, districts, customers, orders and items are all numbered from 1.
inline constexpr DistrictId kDistricts = 10;    // Of a warehouse.
inline constexpr CustomerId kCustomers = 3000;  // Of a district.
inline constexpr OrderId kLoadedOrders = 3000;  // Of a district.
inline constexpr OrderId kFirstUndelivered = 2101;
inline constexpr ItemId kItems = 100'000;
inline constexpr unsigned kMinLines = 5;
inline constexpr unsigned kMaxLines = 15;
inline constexpr WarehouseId kMaxWarehouses = 10'000;

// Padded with NULs.
template <size_t Size>
using Text = std::array<char, Size>;

template <size_t Size>
std::string_view view_of(const Text<Size>& text) {
  return {text.data(), strnlen(text.data(), Size)};
}

struct Address {
  Text<20> street_1;
  Text<20> street_2;
  Text<20> city;
  Text<2> state;
  Text<9> zip;
};

// Keyed by warehouse.

struct Warehouse {
  static constexpr Table kTable{"tpcc_warehouse"};

  uint16_t tax;
  Text<10> name;
  Address address;
  char unused;
};

struct WarehouseYtd {
  static constexpr Table kTable{"tpcc_warehouse_ytd"};

  int64_t ytd;
};

// The lowest order of each district that may be in NEW-ORDER. It spares Delivery a search.
struct OldestUndelivered {
  static constexpr Table kTable{"tpcc_oldest_undelivered"};

  std::array<OrderId, kDistricts> order;
};

// Keyed by warehouse and district.

struct District : Warehouse {
  static constexpr Table kTable{"tpcc_district"};
};

struct DistrictYtd {
  static constexpr Table kTable{"tpcc_district_ytd"};

  int64_t ytd;
  uint64_t payments;  // Numbers the rows of HISTORY, which has no key of its own.
};

struct DistrictNextOrder {
  static constexpr Table kTable{"tpcc_district_next_order"};

  OrderId order;
};

// Keyed by warehouse, district and customer.

struct CustomerAccount {
  int64_t balance;
  int64_t ytd_payment;
  uint32_t payment_count;
  uint32_t delivery_count;
};

struct CustomerProfile {
  Date since;
  uint32_t credit_limit;
  uint16_t discount;
  Text<2> credit;
  Text<16> last;
  Text<16> first;
  Text<2> middle;
  Text<16> phone;
  Address address;
  Text<7> unused;
};

struct Customer {
  static constexpr Table kTable{"tpcc_customer"};

  CustomerAccount account;
  OrderId newest_order;  // Serves as the index by which Order-Status finds the order.
  CustomerProfile profile;
};

struct CustomerData {
  static constexpr Table kTable{"tpcc_customer_data"};

  Text<500> data;
};

// The index by last name. A row lists the CustomerIds that bear the name, in order of first name.
inline constexpr Table kCustomersByName{"tpcc_customer_by_name"};

class NameKey {
 public:
  NameKey(WarehouseId warehouse, DistrictId district, const Text<16>& last)
      : prefix_(pack_key(warehouse, district)), last_(last) {}

  operator std::string_view() const {
    return bytes_of(*this).substr(0, sizeof prefix_ + view_of(last_).size());
  }

 private:
  PackedKey<3> prefix_;
  Text<16> last_;
};

// Keyed by warehouse, district and the payment's 64-bit number.
struct History {
  static constexpr Table kTable{"tpcc_history"};

  Date date;
  int32_t amount;
  WarehouseId customer_warehouse;
  uint16_t customer_district;
  CustomerId customer;
  Text<24> data;
  Text<2> unused;
};

// Keyed by warehouse, district and order.

inline constexpr Table kNewOrders{"tpcc_new_order"};  // Its rows are empty.

struct Order {
  static constexpr Table kTable{"tpcc_order"};

  Date entry_date;
  CustomerId customer;
  uint16_t carrier;
  uint16_t line_count;
  uint16_t all_local;
};

// Keyed by warehouse, district, order and the line's 8-bit number.
struct OrderLine {
  static constexpr Table kTable{"tpcc_order_line"};

  Date delivery_date;
  ItemId item;
  int32_t amount;
  WarehouseId supplier;
  uint16_t quantity;
  Text<24> district_info;
};

// Keyed by item, and copied to every node.
struct Item {
  static constexpr Table kTable{"tpcc_item"};

  uint32_t image;
  int32_t price;
  Text<24> name;
  Text<50> data;
  Text<2> unused;
};

// Keyed by warehouse and item.

struct Stock {
  static constexpr Table kTable{"tpcc_stock"};

  int32_t quantity;
  uint32_t ytd;
  uint32_t order_count;
  uint32_t remote_count;
};

struct StockInfo {
  static constexpr Table kTable{"tpcc_stock_info"};

  Text<50> data;
  std::array<Text<24>, kDistricts> district_info;
};

inline constexpr TableOptions kHashed{IndexKind::kHash, Partitioning::kByPrefix,
                                      sizeof(WarehouseId)};
inline constexpr TableOptions kOrdered{IndexKind::kBtree, Partitioning::kByPrefix,
                                       sizeof(WarehouseId)};
inline constexpr TableOptions kCopied{IndexKind::kHash, Partitioning::kEverywhere};

inline PartitionId partition_of_warehouse(WarehouseId warehouse, unsigned partitions) {
  return partition_of_prefix(pack_key(warehouse), partitions);
}

}  // namespace tactus::bench::tpcc
