#include "bench/driver/workloads.h"
#include "bench/transfer/transfer.h"

namespace tactus::bench {
namespace {

using transfer::Account;

class Transfer final : public Workload {
 public:
  explicit Transfer(const AccountsConfig& config) : config_(config) {}

  Description describe() const override {
    return {.name = "transfer",
            .types = {"transfer"},
            .effects = {{{"transfers", 1}}},
            .make_generator = make_generator<transfer::Calls>,
            .config = std::string(bytes_of(config_)),
            .dataset = "transfer",
            .shape = grouped(config_.accounts) + " accounts",
            .tables = {{std::string(Account::kTable.name()), kAccountTable}}};
  }

  Tasks load(unsigned partitions) const override { return tasks("transfer.load", partitions); }

  Result<Effects> measure(Inspector& inspector) const override {
    transfer::Sums total{};
    TACTUS_TRY(inspector.audit("accounts", tasks("transfer.audit", inspector.partitions()),
                               [&total](uint64_t /*index*/, Reader& figures) {
                                 const auto sums = figures.fixed<transfer::Sums>();
                                 total.balance += sums.balance;
                                 total.payments += sums.payments;
                               }));
    const int64_t expected = transfer::kOpeningBalance * config_.accounts;
    if (total.balance != expected) {
      inspector.problems.add("the accounts hold {} in all, not {}", total.balance, expected);
    }
    return Effects{total.payments};
  }

  Result<Effects> check(Inspector& inspector) const override {
    inspector.expect_rows(Account::kTable, config_.accounts);
    return measure(inspector);
  }

 private:
  Tasks tasks(std::string_view procedure, unsigned partitions) const {
    return spread(procedure, {0, config_.accounts, 4096}, partitions, std::identity());
  }

  AccountsConfig config_;
};

}  // namespace

std::unique_ptr<Workload> make_transfer(const AccountsConfig& config) {
  return std::make_unique<Transfer>(config);
}

}  // namespace tactus::bench
