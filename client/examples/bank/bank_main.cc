// Closes a year of months while customers move money and an auditor watches the books. In the
// folder that holds the built example:
//
//   tactus up --dir /tmp/bank --set plugins=bank.so
//   ./bank [HOST:PORT]
#include <atomic>
#include <future>
#include <iostream>
#include <random>
#include <vector>

#include "bank.h"
#include "tactus/client.h"

namespace bank {
namespace {

using tactus::Client;
using tactus::Result;
using tactus::TypedArgs;

constexpr uint32_t kCustomers = 100;
constexpr uint32_t kFrozenCustomer = 13;
constexpr int64_t kOpeningCents = 1'000'000;
constexpr int64_t kReserveCents = 50'000'000;
constexpr uint32_t kMonths = 12;
constexpr uint32_t kMonthlyBasisPoints = 25;
constexpr int kTellers = 4;

// An interactive transaction: the logic runs here, and the writes commit together.
Result<void> open_accounts(Client& db) {
  TACTUS_TRY(db.ensure_table(kAccounts.table().name()));
  return db.transact([](tactus::Transaction& txn) {
    kAccounts.put(txn, kReserve, {.cents = kReserveCents});
    for (uint32_t id = 1; id <= kCustomers; ++id) {
      kAccounts.put(txn, id, {.cents = kOpeningCents, .frozen = id == kFrozenCustomer});
    }
    return txn.commit();
  });
}

Result<void> transfer_at_random(Client& db) {
  thread_local std::mt19937 random(std::random_device{}());
  std::uniform_int_distribution<uint32_t> customer(1, kCustomers);
  const uint32_t from = customer(random);
  const tactus::Reply reply = db.call("bank.transfer", TypedArgs(from, customer(random), 2'500),
                                      {.home = {kAccounts.table(), kAccounts.key(from)}});
  // An abort by the procedure, such as for a frozen account, is an expected outcome.
  if (reply.ok() || reply.error().code == tactus::ErrorCode::kAborted) return {};
  return reply.error();
}

Result<void> check_books(Client& db) {
  TACTUS_TRY_ASSIGN(const std::string bytes,
                    db.call("bank.audit", {}, {.delivery = tactus::Delivery::kReadOnly}));
  const std::optional<Audit> audit = tactus::decode_value<Audit>(bytes);
  if (audit && audit->total_cents == kReserveCents + kCustomers * kOpeningCents &&
      audit->accounts_out_of_step == 0) {
    return {};
  }
  return tactus::Error{tactus::ErrorCode::kCorrupt, "the books do not balance"};
}

Result<void> close_year(Client& db) {
  for (uint32_t month = 1; month <= kMonths; ++month) {
    TACTUS_TRY_ASSIGN(const std::string paid,
                      db.call("bank.month_end", TypedArgs(kMonthlyBasisPoints)));
    std::cout << "month " << month << ": interest paid to " << paid << " accounts\n";
  }
  return {};
}

Result<void> run(const std::string& cluster) {
  TACTUS_TRY_ASSIGN(Client db, Client::connect({.cluster = cluster}));
  TACTUS_TRY(open_accounts(db));

  std::atomic<bool> year_is_over = false;
  const auto all_year = [&](Result<void> (*step)(Client&)) -> Result<void> {
    while (!year_is_over) TACTUS_TRY(step(db));
    return {};
  };
  std::vector<std::future<Result<void>>> staff;
  staff.push_back(std::async(std::launch::async, all_year, check_books));
  for (int teller = 0; teller < kTellers; ++teller) {
    staff.push_back(std::async(std::launch::async, all_year, transfer_at_random));
  }
  const Result<void> closed = close_year(db);
  year_is_over = true;
  TACTUS_TRY(closed);
  for (std::future<Result<void>>& member : staff) TACTUS_TRY(member.get());
  TACTUS_TRY(check_books(db));
  std::cout << "the books balanced at every audit\n";
  return {};
}

}  // namespace
}  // namespace bank

int main(int argc, char** argv) {
  const tactus::Result<void> result = bank::run(argc > 1 ? argv[1] : "");
  if (!result.ok()) std::cerr << "bank: " << result.error().message << '\n';
  return result.ok() ? 0 : 1;
}
