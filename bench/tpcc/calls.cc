#include "bench/tpcc/calls.h"

#include <ctime>

#include "bench/tpcc/random.h"
#include "bench/workload/row_picker.h"

namespace tactus::bench::tpcc {
namespace {

// A tag's bits from this one up hold a payment's amount, or 1 for a New-Order that must roll back.
constexpr unsigned kDetailShift = 8;

constexpr ItemId kUnusedItem = kItems + 1;

Date today() { return static_cast<Date>(std::time(nullptr)); }

Type random_type(Random& random) {
  const uint64_t percent = random.below(100);
  if (percent < 45) return kNewOrder;
  if (percent < 88) return kPayment;
  if (percent < 92) return kOrderStatus;
  return percent < 96 ? kDelivery : kStockLevel;
}

}  // namespace

Result<void> Calls::Config::validate() const {
  if (warehouses >= 1 && warehouses <= kMaxWarehouses && is_percent(remote_line_percent) &&
      is_percent(remote_payment_percent)) {
    return {};
  }
  return Error{ErrorCode::kInvalidArgument,
               "--warehouses, --remote-lines or --remote-payments is out of range; see --help"};
}

Calls::Calls(const Config& config, const Scope& scope) : config_(config), random_(scope.seed) {
  for (WarehouseId warehouse = 1; warehouse <= config.warehouses; ++warehouse) {
    const PartitionId partition = partition_of_warehouse(warehouse, scope.partitions());
    if (scope.homes[raw(partition)]) homes_.push_back({warehouse, partition});
  }
}

bool Calls::next(Request& request) {
  if (homes_.empty()) return false;
  const auto [warehouse, partition] = homes_[random_.below(homes_.size())];
  const Type type = random_type(random_);
  request = {kProcedures[type], {}, partition, type, type == kOrderStatus || type == kStockLevel};
  switch (type) {
    case kNewOrder:
      enter_new_order(warehouse);
      if (random_.below(100) == 0) {
        new_order_.lines[new_order_.line_count - 1].item = kUnusedItem;
        request.tag |= uint64_t{1} << kDetailShift;
      }
      request.argument = bytes_of(new_order_);
      break;
    case kPayment:
      enter_payment(warehouse);
      request.tag |= static_cast<uint64_t>(payment_.amount) << kDetailShift;
      request.argument = bytes_of(payment_);
      break;
    case kOrderStatus:
      choose_customer(order_status_, warehouse, any_district());
      request.argument = bytes_of(order_status_);
      break;
    case kDelivery:
      delivery_ = {today(), warehouse, uniform<uint16_t>(random_, 1, 10)};
      request.argument = bytes_of(delivery_);
      break;
    case kStockLevel:
      stock_level_ = {warehouse, any_district(), uniform<uint8_t>(random_, 10, 20)};
      request.argument = bytes_of(stock_level_);
      break;
  }
  return true;
}

void Calls::on_commit(uint64_t tag, std::string_view result, Effects& effects) {
  if (type_of(tag) == kNewOrder) {
    ++effects[kOrdersPlaced];
  } else if (type_of(tag) == kPayment) {
    ++effects[kPaymentsMade];
    effects[kCentsPaid] += tag >> kDetailShift;
  } else if (type_of(tag) == kDelivery) {
    const auto delivered = unpack<DeliveryOutput>(result).value_or(DeliveryOutput{});
    effects[kOrdersDelivered] += kDistricts - std::ranges::count(delivered, 0U);
  }
}

bool Calls::on_error(uint64_t tag, const Error& error) {
  return type_of(tag) == kNewOrder && tag >> kDetailShift == 1 &&
         error.code == ErrorCode::kAborted && error.message == kInvalidItem;
}

// Clause 2.4.1.
void Calls::enter_new_order(WarehouseId warehouse) {
  new_order_.date = today();
  new_order_.warehouse = warehouse;
  new_order_.district = any_district();
  new_order_.customer = random_customer(random_);
  new_order_.line_count = uniform<uint8_t>(random_, kMinLines, kMaxLines);
  for (NewOrderInput::Line& line : std::span(new_order_.lines).first(new_order_.line_count)) {
    line = {random_item(random_), maybe_remote(warehouse, config_.remote_line_percent),
            uniform<uint16_t>(random_, 1, 10)};
  }
}

// Clause 2.5.1.
void Calls::enter_payment(WarehouseId warehouse) {
  payment_.date = today();
  payment_.amount = uniform<int32_t>(random_, 100, kMaxPayment);
  payment_.warehouse = warehouse;
  payment_.district = any_district();
  if (random_.chance(config_.remote_payment_percent / 100)) {
    const DistrictId district = any_district();
    choose_customer(payment_.customer, maybe_remote(warehouse, 100), district);
  } else {
    choose_customer(payment_.customer, warehouse, payment_.district);
  }
}

void Calls::choose_customer(CustomerChoice& choice, WarehouseId warehouse, DistrictId district) {
  const bool by_name = random_.below(100) < 60;
  choice.warehouse = warehouse;
  choice.district = district;
  choice.id = by_name ? 0 : random_customer(random_);
  choice.last_name =
      by_name ? last_name(random_last_name(random_, kLastNameConstantAtRun)) : Text<16>{};
}

WarehouseId Calls::maybe_remote(WarehouseId home, double percent) {
  if (config_.warehouses == 1 || !random_.chance(percent / 100)) return home;
  const auto other = uniform<WarehouseId>(random_, 1, config_.warehouses - 1);
  return other < home ? other : other + 1;
}

DistrictId Calls::any_district() { return uniform<DistrictId>(random_, 1, kDistricts); }

}  // namespace tactus::bench::tpcc
