#include "bench/driver/workloads.h"
#include "bench/smallbank/smallbank.h"

namespace tactus::bench {
namespace {

using namespace smallbank;

constexpr std::array kTables{Customer::kTable, Savings::kTable, Checking::kTable};

class SmallBank final : public Workload {
 public:
  explicit SmallBank(const AccountsConfig& config) : config_(config) {}

  Description describe() const override {
    Description description{.name = "smallbank",
                            .types = {"amalgamate", "balance", "deposit_checking", "send_payment",
                                      "transact_savings", "write_check"},
                            .effects = {{{"cents paid in", kMaxAmount},
                                         {"cents paid out", kMaxAmount + kOverdraftPenalty}}},
                            .make_generator = make_generator<Calls>,
                            .config = std::string(bytes_of(config_)),
                            .dataset = "smallbank",
                            .shape = grouped(config_.accounts) + " accounts"};
    for (const Table& table : kTables) {
      description.tables.push_back({std::string(table.name()), kAccountTable});
    }
    return description;
  }

  Tasks load(unsigned partitions) const override { return tasks("smallbank.load", partitions); }

  Result<Effects> measure(Inspector& inspector) const override {
    uint64_t balance = 0;  // Unsigned, so that damaged rows cannot make it overflow.
    Flow flow{};
    TACTUS_TRY(inspector.audit("accounts", tasks("smallbank.audit", inspector.partitions()),
                               [&](uint64_t /*index*/, Reader& figures) {
                                 const auto sum = figures.fixed<Funds>();
                                 balance += sum.balance;
                                 flow.in += sum.flow.in;
                                 flow.out += sum.flow.out;
                               }));
    const uint64_t expected = 2 * kOpeningBalance * config_.accounts + flow.in - flow.out;
    if (balance != expected) {
      inspector.problems.add("the accounts hold {} cents, but what was paid in and out leaves {}",
                             static_cast<int64_t>(balance), static_cast<int64_t>(expected));
    }
    return Effects{flow.in, flow.out};
  }

  Result<Effects> check(Inspector& inspector) const override {
    for (const Table& table : kTables) inspector.expect_rows(table, config_.accounts);
    return measure(inspector);
  }

 private:
  Tasks tasks(std::string_view procedure, unsigned partitions) const {
    return spread(procedure, {0, config_.accounts, 2048}, partitions, std::identity());
  }

  AccountsConfig config_;
};

}  // namespace

std::unique_ptr<Workload> make_smallbank(const AccountsConfig& config) {
  return std::make_unique<SmallBank>(config);
}

}  // namespace tactus::bench
