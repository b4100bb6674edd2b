// Transfer: one unit moves between two random accounts, if the first can pay.
#pragma once

#include "bench/workload/accounts.h"

namespace tactus::bench::transfer {

inline constexpr int64_t kOpeningBalance = 1000;

struct Account {
  static constexpr Table kTable{"transfer_accounts"};

  int64_t balance;
  uint64_t payments;  // Made from this account: the stored count of transfers.
};

struct Input {
  uint32_t from;
  uint32_t to;
};

// The results of "transfer.move". Both commit.
inline constexpr std::string_view kMoved = "1";
inline constexpr std::string_view kCannotPay = "0";

// The figures of "transfer.audit".
struct Sums {
  int64_t balance;
  uint64_t payments;
};

class Calls final : public Generator {
 public:
  using Config = AccountsConfig;

  Calls(const Config& config, const Scope& scope)
      : random_(scope.seed),
        picker_(Accounts(config, scope.partitions()), scope, config.cross_percent) {}

  bool next(Request& request) override {
    const std::optional<uint64_t> from = picker_.first(random_);
    if (!from) return false;
    input_ = {static_cast<uint32_t>(*from), static_cast<uint32_t>(picker_.another(random_))};
    request = {"transfer.move", bytes_of(input_), picker_.home(), 0};
    return true;
  }

  void on_commit(uint64_t /*tag*/, std::string_view result, Effects& effects) override {
    if (result == kMoved) ++effects[0];
  }

 private:
  Random random_;
  RowPicker<Accounts> picker_;
  Input input_{};
};

}  // namespace tactus::bench::transfer
