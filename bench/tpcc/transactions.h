// The five transactions of TPC-C, with what a terminal enters and what it is shown.
#pragma once

#include "bench/tpcc/schema.h"

namespace tactus::bench::tpcc {

enum Type : uint8_t { kNewOrder, kPayment, kOrderStatus, kDelivery, kStockLevel };

inline constexpr std::array<std::string_view, 5> kProcedures{
    "tpcc.new_order", "tpcc.payment", "tpcc.order_status", "tpcc.delivery", "tpcc.stock_level"};

// Why one New-Order in a hundred rolls back.
inline constexpr std::string_view kInvalidItem = "Item number is not valid";

struct NewOrderInput {
  struct Line {
    ItemId item;
    WarehouseId supplier;
    uint16_t quantity;
  };

  Date date;
  WarehouseId warehouse;
  CustomerId customer;
  DistrictId district;
  uint8_t line_count;
  std::array<Line, kMaxLines> lines;
};

// New-Order's result. It is sent without the unused entries of `lines`.
struct NewOrderOutput {
  struct Line {
    Text<24> name;
    int32_t price;
    int32_t amount;
    int16_t stock_quantity;
    uint16_t brand_generic;  // 'B' or 'G'.
  };

  int64_t total;
  OrderId order;
  uint16_t warehouse_tax;
  uint16_t district_tax;
  uint16_t discount;
  Text<2> credit;
  Text<16> last_name;
  std::array<Line, kMaxLines> lines;
};

// Names a customer: by `id`, or by last name if `id` is zero.
struct CustomerChoice {
  WarehouseId warehouse;
  CustomerId id;
  DistrictId district;
  Text<16> last_name;
};

struct PaymentInput {
  Date date;
  int32_t amount;
  WarehouseId warehouse;
  DistrictId district;
  CustomerChoice customer;
};

// Payment's result. It is sent without `data` unless the customer's credit is bad.
struct PaymentOutput {
  int64_t balance;
  CustomerProfile profile;
  CustomerId customer;
  Address warehouse_address;
  Address district_address;
  Text<200> data;
};

// Order-Status takes a CustomerChoice and returns this, without the unused entries of `lines`.
struct OrderStatusOutput {
  struct Line {
    Date delivery_date;
    ItemId item;
    int32_t amount;
    WarehouseId supplier;
    uint16_t quantity;
  };

  int64_t balance;
  OrderId order;
  Date entry_date;
  CustomerId customer;
  uint16_t carrier;
  Text<16> first;
  Text<2> middle;
  Text<16> last;
  Text<2> unused;
  std::array<Line, kMaxLines> lines;
};

struct DeliveryInput {
  Date date;
  WarehouseId warehouse;
  uint16_t carrier;
};

// The order that Delivery delivered in each district; zero where there was none.
using DeliveryOutput = std::array<OrderId, kDistricts>;

// Stock-Level returns the number of items that are low, in 32 bits.
struct StockLevelInput {
  WarehouseId warehouse;
  DistrictId district;
  uint8_t threshold;
};

Outcome new_order(Context& txn, Args args);
Outcome payment(Context& txn, Args args);
Outcome order_status(Context& txn, Args args);
Outcome delivery(Context& txn, Args args);
Outcome stock_level(Context& txn, Args args);

}  // namespace tactus::bench::tpcc
