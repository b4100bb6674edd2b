// SmallBank: customers with a savings and a checking account, and six short transactions.
#pragma once

#include "bench/workload/accounts.h"

namespace tactus::bench::smallbank {

// Money is in cents.
inline constexpr int64_t kOpeningBalance = 1'000'000;
inline constexpr int64_t kOverdraftPenalty = 100;
inline constexpr int32_t kMaxAmount = 10'000;

inline constexpr std::string_view kInsufficientFunds = "insufficient funds";

struct Customer {
  static constexpr Table kTable{"smallbank_accounts"};

  std::array<char, 24> name;
};

// Money that entered and left the bank.
struct Flow {
  uint64_t in;
  uint64_t out;
};

// An account's balance, with the money that entered and left the bank through it, so that the total
// can be checked from the stored rows alone.
struct Funds {
  int64_t balance;
  Flow flow;
};

struct Savings : Funds {
  static constexpr Table kTable{"smallbank_savings"};
};

struct Checking : Funds {
  static constexpr Table kTable{"smallbank_checking"};
};

struct Input {
  uint32_t customer;
  uint32_t other;  // For Amalgamate and SendPayment.
  int32_t amount;
};

// What every transaction returns.
struct Output {
  int64_t balance;
  Flow flow;
};

enum Type : uint8_t {
  kAmalgamate,
  kBalance,
  kDepositChecking,
  kSendPayment,
  kTransactSavings,
  kWriteCheck
};

inline constexpr std::array<std::string_view, 6> kProcedures{
    "smallbank.amalgamate",   "smallbank.balance",          "smallbank.deposit_checking",
    "smallbank.send_payment", "smallbank.transact_savings", "smallbank.write_check"};

class Calls final : public Generator {
 public:
  using Config = AccountsConfig;

  Calls(const Config& config, const Scope& scope)
      : random_(scope.seed),
        picker_(Accounts(config, scope.partitions()), scope, config.cross_percent) {}

  bool next(Request& request) override {
    const std::optional<uint64_t> customer = picker_.first(random_);
    if (!customer) return false;
    // Each of the six types gets 15% of the calls, and SendPayment also gets the remaining 10%.
    const uint64_t slice = random_.below(100) / 15;
    const Type type = slice <= kWriteCheck ? static_cast<Type>(slice) : kSendPayment;
    input_ = {static_cast<uint32_t>(*customer), 0,
              static_cast<int32_t>(random_.between(1, kMaxAmount))};
    if (type == kAmalgamate || type == kSendPayment) {
      input_.other = static_cast<uint32_t>(picker_.another(random_));
    }
    if (type == kTransactSavings && random_.chance(0.5)) input_.amount = -input_.amount;
    request = {kProcedures[type], bytes_of(input_), picker_.home(), type, type == kBalance};
    return true;
  }

  void on_commit(uint64_t /*tag*/, std::string_view result, Effects& effects) override {
    const Flow flow = unpack<Output>(result).value_or(Output{}).flow;
    effects[0] += flow.in;
    effects[1] += flow.out;
  }

  bool on_error(uint64_t /*tag*/, const Error& error) override {
    return error.code == ErrorCode::kAborted && error.message == kInsufficientFunds;
  }

 private:
  Random random_;
  RowPicker<Accounts> picker_;
  Input input_{};
};

}  // namespace tactus::bench::smallbank
