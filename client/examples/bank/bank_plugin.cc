// A bank whose procedures call one another: month_end calls pay_interest, which calls transfer.
// However deep the calls go, the outermost is one transaction.
#include "bank.h"
#include "tactus/procedure.h"

namespace bank {
namespace {

using tactus::Args;
using tactus::Context;
using tactus::Outcome;
using tactus::TypedArgs;

constexpr std::string_view kFrozen = "the account is frozen";
constexpr uint32_t kBasisPoints = 10'000;

Outcome transfer(Context& txn, Args args) {
  const auto decoded = tactus::decode_args<uint32_t, uint32_t, int64_t>(args);
  if (!decoded) return txn.abort("usage: bank.transfer FROM TO CENTS");
  const auto [from, to, cents] = *decoded;
  if (cents < 0 || from == to) return txn.abort("move a positive sum between two accounts");

  const std::optional<Account> payer = kAccounts.get(txn, from);
  const std::optional<Account> payee = kAccounts.get(txn, to);
  if (!payer || !payee) return txn.abort("no such account");
  if (payer->frozen || payee->frozen) return txn.abort(kFrozen);
  if (payer->cents < cents) return txn.abort("insufficient funds");
  kAccounts.update(txn, from, &Account::cents, payer->cents - cents);
  kAccounts.update(txn, to, &Account::cents, payee->cents + cents);
  return txn.commit();
}

Outcome pay_interest(Context& txn, Args args) {
  const auto decoded = tactus::decode_args<uint32_t, uint32_t>(args);
  if (!decoded) return txn.abort("usage: bank.pay_interest ACCOUNT BASIS_POINTS");
  const auto [id, rate] = *decoded;
  if (rate > kBasisPoints) return txn.abort("the rate is at most 10000 basis points");
  const std::optional<Account> account = kAccounts.get(txn, id);
  if (!account) return txn.abort("no such account");

  // Undone, with the rest of this procedure's work, if the transfer fails.
  kAccounts.update(txn, id, &Account::months_credited, account->months_credited + 1);
  const int64_t interest = account->cents / kBasisPoints * rate;
  return txn.call("bank.transfer", TypedArgs(kReserve, id, interest));
}

// Pays every account that is not frozen, or none. Returns how many it paid.
Outcome month_end(Context& txn, Args args) {
  const std::optional<Account> reserve = kAccounts.get(txn, kReserve);
  if (args.size() != 1) return txn.abort("usage: bank.month_end BASIS_POINTS");
  if (!reserve) return txn.abort("the bank has no reserve");
  kAccounts.update(txn, kReserve, &Account::months_credited, reserve->months_credited + 1);

  uint32_t paid = 0;
  const tactus::Key first_customer = kAccounts.key(kReserve + 1);
  for (const tactus::Entry& row : txn.scan(kAccounts.table(), {.from = first_customer})) {
    Outcome outcome =
        txn.call("bank.pay_interest", TypedArgs(kAccounts.decode_key(row.key), args[0]));
    if (outcome.ok()) {
      ++paid;
    } else if (outcome.error().message != kFrozen) {
      return outcome;
    }
  }
  return txn.commit(tactus::encode_value(paid));
}

Outcome audit(Context& txn, Args /*args*/) {
  Audit audit{.months_closed = kAccounts.get(txn, kReserve).value_or(Account{}).months_credited};
  kAccounts.scan(txn, {}, [&](uint32_t /*id*/, const Account& account) {
    audit.total_cents += account.cents;
    const uint32_t due = account.frozen ? 0 : audit.months_closed;
    if (account.months_credited != due) ++audit.accounts_out_of_step;
  });
  return txn.commit(tactus::encode_value(audit));
}

}  // namespace
}  // namespace bank

TACTUS_PLUGIN(registry) {
  registry.add_procedure("bank.transfer", bank::transfer);
  registry.add_procedure("bank.pay_interest", bank::pay_interest);
  registry.add_procedure("bank.month_end", bank::month_end);
  registry.add_procedure("bank.audit", bank::audit,
                         {.isolation = tactus::ProcedureIsolation::kReadOnly});
}
