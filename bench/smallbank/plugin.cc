#include "bench/smallbank/smallbank.h"
#include "bench/workload/audit.h"
#include "bench/workload/job.h"

namespace tactus::bench::smallbank {
namespace {

// The rows that one transaction uses: the customer's row, which must exist, and the accounts that
// are added to `rows`. All are fetched together.
class Visit {
 public:
  Visit(Context& txn, Args args) : input(input_of<Input>(args)), rows(txn, 5), txn_(txn) {
    if (input.amount < -kMaxAmount || input.amount > kMaxAmount) throw_bad_argument();
    rows.add<Customer>(pack_key(input.customer));
  }

  template <typename Account>
  size_t own() {
    return rows.add<Account>(pack_key(input.customer));
  }

  // Adds the other customer and that customer's checking account. Call it before own(), because
  // fetch() expects the customers' rows to come first.
  size_t others_checking() {
    if (input.other == input.customer) throw_bad_argument();
    customers_ = rows.add<Customer>(pack_key(input.other)) + 1;
    return rows.add<Checking>(pack_key(input.other));
  }

  void fetch() {
    rows.fetch();
    for (size_t place = 0; place < customers_; ++place) rows.row<Customer>(place);
  }

  // Moves money within the bank. Returns the new balance.
  template <typename Account>
  int64_t shift(size_t place, int64_t amount) {
    auto account = rows.row<Account>(place);
    account.balance += amount;
    rows.store(place, account);
    return account.balance;
  }

  // Takes money into the bank, or out of it if the amount is negative.
  template <typename Account>
  Outcome settle(size_t place, int64_t amount) {
    const Flow flow{static_cast<uint64_t>(std::max<int64_t>(amount, 0)),
                    static_cast<uint64_t>(std::max<int64_t>(-amount, 0))};
    auto account = rows.row<Account>(place);
    account.balance += amount;
    account.flow.in += flow.in;
    account.flow.out += flow.out;
    rows.store(place, account);
    return commit(account.balance, flow);
  }

  Outcome commit(int64_t balance, Flow flow = {}) {
    return txn_.commit(bytes_of(Output{balance, flow}));
  }

  const Input input;
  Batch rows;

 private:
  Context& txn_;
  size_t customers_ = 1;
};

Outcome amalgamate(Context& txn, Args args) {
  Visit visit(txn, args);
  const size_t target = visit.others_checking();
  const size_t savings = visit.own<Savings>();
  const size_t checking = visit.own<Checking>();
  visit.fetch();
  const int64_t saved = visit.rows.row<Savings>(savings).balance;
  const int64_t current = visit.rows.row<Checking>(checking).balance;
  visit.shift<Savings>(savings, -saved);
  visit.shift<Checking>(checking, -current);
  return visit.commit(visit.shift<Checking>(target, saved + current));
}

Outcome balance(Context& txn, Args args) {
  Visit visit(txn, args);
  const size_t savings = visit.own<Savings>();
  const size_t checking = visit.own<Checking>();
  visit.fetch();
  return visit.commit(visit.rows.row<Savings>(savings).balance +
                      visit.rows.row<Checking>(checking).balance);
}

Outcome deposit_checking(Context& txn, Args args) {
  Visit visit(txn, args);
  if (visit.input.amount < 0) throw_bad_argument();
  const size_t checking = visit.own<Checking>();
  visit.fetch();
  return visit.settle<Checking>(checking, visit.input.amount);
}

Outcome send_payment(Context& txn, Args args) {
  Visit visit(txn, args);
  const int64_t amount = visit.input.amount;
  if (amount < 0) throw_bad_argument();
  const size_t target = visit.others_checking();
  const size_t source = visit.own<Checking>();
  visit.fetch();
  if (visit.rows.row<Checking>(source).balance < amount) return txn.abort(kInsufficientFunds);
  visit.shift<Checking>(target, amount);
  return visit.commit(visit.shift<Checking>(source, -amount));
}

Outcome transact_savings(Context& txn, Args args) {
  Visit visit(txn, args);
  const size_t savings = visit.own<Savings>();
  visit.fetch();
  if (visit.rows.row<Savings>(savings).balance + visit.input.amount < 0) {
    return txn.abort(kInsufficientFunds);
  }
  return visit.settle<Savings>(savings, visit.input.amount);
}

Outcome write_check(Context& txn, Args args) {
  Visit visit(txn, args);
  const int64_t amount = visit.input.amount;
  if (amount < 0) throw_bad_argument();
  const size_t savings = visit.own<Savings>();
  const size_t checking = visit.own<Checking>();
  visit.fetch();
  const bool covered =
      visit.rows.row<Savings>(savings).balance + visit.rows.row<Checking>(checking).balance >=
      amount;
  return visit.settle<Checking>(checking, covered ? -amount : -amount - kOverdraftPenalty);
}

Outcome load(Context& txn, Args args) {
  const auto span = input_of<RowSpan>(args);
  for (uint32_t i = 0; i < span.checked_size(); ++i) {
    const auto key = pack_key(span.first + i);
    Customer customer{};
    fmt::format_to(customer.name.data(), "customer {}", span.first + i);
    put_row(txn, key, customer);
    put_row(txn, key, Savings{{kOpeningBalance, {}}});
    put_row(txn, key, Checking{{kOpeningBalance, {}}});
  }
  return txn.commit();
}

// Audits a span of customers. The audit's figures are one Funds: the sum over their accounts.
Outcome audit(Context& txn, Args args) {
  const auto span = input_of<RowSpan>(args);
  Batch rows(txn, size_t{3} * span.checked_size());
  for (uint32_t number = span.first; number < span.end; ++number) {
    rows.add<Customer>(pack_key(number));
    rows.add<Savings>(pack_key(number));
    rows.add<Checking>(pack_key(number));
  }
  rows.fetch();

  Audit audit;
  Funds sum{};
  size_t place = 0;
  for (uint32_t number = span.first; number < span.end; ++number) {
    audit.row<Customer>(rows[place++].value, number);
    const Funds savings = audit.row<Savings>(rows[place++].value, number).value_or(Savings{});
    const Funds checking = audit.row<Checking>(rows[place++].value, number).value_or(Checking{});
    if (savings.balance < 0) audit.problems.add("the savings of customer {} are negative", number);
    for (const Funds& funds : {savings, checking}) {
      if (__builtin_add_overflow(sum.balance, funds.balance, &sum.balance)) {
        audit.problems.add("customer {} holds {} cents", number, funds.balance);
      }
      sum.flow.in += funds.flow.in;
      sum.flow.out += funds.flow.out;
    }
  }
  audit.figures.put_fixed(sum);
  return audit.commit(txn);
}

}  // namespace
}  // namespace tactus::bench::smallbank

TACTUS_PLUGIN(registry) {
  using namespace tactus::bench;
  using namespace tactus::bench::smallbank;
  registry.add_procedure(kProcedures[kAmalgamate], amalgamate);
  registry.add_procedure(kProcedures[kBalance], balance);
  registry.add_procedure(kProcedures[kDepositChecking], deposit_checking);
  registry.add_procedure(kProcedures[kSendPayment], send_payment);
  registry.add_procedure(kProcedures[kTransactSavings], transact_savings);
  registry.add_procedure(kProcedures[kWriteCheck], write_check);
  registry.add_procedure("smallbank.load", load);
  registry.add_procedure("smallbank.audit", audit, kAuditOptions);
  registry.add_job("smallbank.run", make_job<Calls>);
}
