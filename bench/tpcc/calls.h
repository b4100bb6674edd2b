// The terminals of TPC-C, without keying or think times.
#pragma once

#include "bench/tpcc/transactions.h"
#include "bench/workload/generator.h"
#include "common/random.h"

namespace tactus::bench::tpcc {

// Indexes of Effects.
enum Effect : uint8_t { kOrdersPlaced, kPaymentsMade, kCentsPaid, kOrdersDelivered };

inline constexpr int32_t kMaxPayment = 500'000;

class Calls final : public Generator {
 public:
  struct Config {
    WarehouseId warehouses = 1;
    double remote_line_percent = 1;
    double remote_payment_percent = 15;

    Result<void> validate() const;
  };

  Calls(const Config& config, const Scope& scope);

  bool next(Request& request) override;
  void on_commit(uint64_t tag, std::string_view result, Effects& effects) override;
  bool on_error(uint64_t tag, const Error& error) override;

 private:
  struct Home {
    WarehouseId warehouse;
    PartitionId partition;
  };

  // enter_new_order() and enter_payment() fill in new_order_ and payment_.
  void enter_new_order(WarehouseId warehouse);
  void enter_payment(WarehouseId warehouse);
  void choose_customer(CustomerChoice& choice, WarehouseId warehouse, DistrictId district);

  // Returns another warehouse in `percent` of the calls, if there is one, and otherwise `home`.
  WarehouseId maybe_remote(WarehouseId home, double percent);
  DistrictId any_district();

  const Config config_;
  Random random_;
  std::vector<Home> homes_;
  NewOrderInput new_order_{};
  PaymentInput payment_{};
  CustomerChoice order_status_{};
  DeliveryInput delivery_{};
  StockLevelInput stock_level_{};
};

}  // namespace tactus::bench::tpcc
