#include "bench/transfer/transfer.h"
#include "bench/workload/audit.h"
#include "bench/workload/job.h"

namespace tactus::bench::transfer {
namespace {

Outcome move(Context& txn, Args args) {
  const auto input = input_of<Input>(args);
  if (input.from == input.to) return txn.abort("a transfer needs two accounts");
  const auto from_key = pack_key(input.from);
  const auto to_key = pack_key(input.to);
  Lookup rows[] = {{Account::kTable, from_key}, {Account::kTable, to_key}};
  txn.get_many(rows);
  const auto from = row_of<Account>(rows[0].value);
  const auto to = row_of<Account>(rows[1].value);
  if (from.balance < 1) return txn.commit(kCannotPay);
  put_row(txn, from_key, Account{from.balance - 1, from.payments + 1});
  put_row(txn, to_key, Account{to.balance + 1, to.payments});
  return txn.commit(kMoved);
}

void declare_move(Declaration& rows, Args args) {
  const auto input = args.size() == 1 ? unpack<Input>(args[0]) : std::nullopt;
  if (!input) return;
  rows.writes(Account::kTable, pack_key(input->from));
  rows.writes(Account::kTable, pack_key(input->to));
}

Outcome load(Context& txn, Args args) {
  const auto span = input_of<RowSpan>(args);
  for (uint32_t i = 0; i < span.checked_size(); ++i) {
    put_row(txn, pack_key(span.first + i), Account{kOpeningBalance, 0});
  }
  return txn.commit();
}

Outcome audit(Context& txn, Args args) {
  const auto span = input_of<RowSpan>(args);
  Batch rows(txn, span.checked_size());
  for (uint32_t number = span.first; number < span.end; ++number) {
    rows.add<Account>(pack_key(number));
  }
  rows.fetch();

  Audit audit;
  Sums sums{};
  for (uint32_t number = span.first; number < span.end; ++number) {
    const auto account = audit.row<Account>(rows[number - span.first].value, number);
    if (!account) continue;
    if (account->balance < 0 || account->balance > kOpeningBalance * kMaxAccounts) {
      audit.problems.add("account {} holds {}", number, account->balance);
      continue;
    }
    sums.balance += account->balance;
    sums.payments += account->payments;
  }
  audit.figures.put_fixed(sums);
  return audit.commit(txn);
}

}  // namespace
}  // namespace tactus::bench::transfer

TACTUS_PLUGIN(registry) {
  using namespace tactus::bench;
  registry.add_procedure("transfer.move", transfer::move, {.declare = transfer::declare_move});
  registry.add_procedure("transfer.load", transfer::load);
  registry.add_procedure("transfer.audit", transfer::audit, kAuditOptions);
  registry.add_job("transfer.run", make_job<transfer::Calls>);
}
