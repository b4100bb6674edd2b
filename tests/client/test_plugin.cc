// Procedures for the tests of this folder. The first argument of most is a table.
#include <chrono>
#include <stdexcept>

#include "tactus/job.h"
#include "tactus/procedure.h"
#include "tests/client/inventory.h"

namespace tactus {
namespace {

int64_t number_at(Context& txn, const Table& table, std::string_view key) {
  return decode_value<int64_t>(txn.get(table, key).value_or("0")).value();
}

// TABLE KEY HOW: writes, and then fails.
Outcome misbehave(Context& txn, Args args) {
  txn.put(args[0], args[1], "must not stay");
  if (args[2] == "throw") throw std::runtime_error("thrown \"on purpose\"");
  if (args[2] == "throw-int") throw 7;
  if (args[2] == "recurse") return txn.call("test.misbehave", args);
  if (args[2] == "huge-result") return txn.commit(std::string(kMaxResultBytes + 1, 'r'));
  if (args[2] == "huge-value") txn.put(args[0], args[1], std::string(kMaxValueBytes + 1, 'v'));
  if (args[2] == "no-table") txn.get("no such table", "");
  return txn.abort("aborted \xff");
}

// TABLE KEY HOW: survives a nested misbehave().
Outcome survive(Context& txn, Args args) {
  txn.put(args[0], args[1], "parent");
  const Outcome child = txn.call("test.misbehave", args);
  return txn.commit(child.ok() ? "committed" : name_of(child.error().code));
}

// FIRST SECOND WHICH: makes two results, and returns one of them or the end of the first.
Outcome reconsider(Context& txn, Args args) {
  const Outcome first = txn.commit(args[0]);
  const Outcome second = txn.commit(args[1]);
  if (args[2] == "end") return first->substr(1);
  return args[2] == "first" ? first : second;
}

// TABLE KEY: by reading and writing, so that concurrent calls conflict.
Outcome increment(Context& txn, Args args) {
  txn.put(args[0], args[1], Decimal(number_at(txn, args[0], args[1]) + 1));
  return txn.commit();
}

// TABLE KEY MILLISECONDS: as increment(), but other transactions have that long to get in between.
Outcome linger(Context& txn, Args args) {
  const auto until = std::chrono::steady_clock::now() +
                     std::chrono::milliseconds(decode_value<int64_t>(args[2]).value());
  const int64_t number = number_at(txn, args[0], args[1]);
  while (std::chrono::steady_clock::now() < until) txn.get(args[0], args[1]);
  txn.put(args[0], args[1], Decimal(number + 1));
  return txn.commit();
}

// TABLE FROM TO
Outcome move_one(Context& txn, Args args) {
  txn.put(args[0], args[1], Decimal(number_at(txn, args[0], args[1]) - 1));
  txn.put(args[0], args[2], Decimal(number_at(txn, args[0], args[2]) + 1));
  return txn.commit();
}

// TABLE RESULT_TABLE: it writes, so it cannot run at a snapshot.
Outcome record_total(Context& txn, Args args) {
  int64_t total = 0;
  for (const Entry& row : txn.scan(args[0], {})) total += decode_value<int64_t>(row.value).value();
  txn.put(args[1], "total", Decimal(total));
  return txn.commit();
}

Outcome stock(Context& txn, Args args) {
  return txn.commit(inventory::exercise(txn, decode_value<uint16_t>(args[0]).value()));
}

// TABLE KEY: increments once, and then claims that nothing happened.
class IncrementThenFail final : public Job {
 public:
  explicit IncrementThenFail(Args args) : args_(args) {}

  static Result<std::unique_ptr<Job>> make(const JobHost& /*host*/, Args args) {
    return std::unique_ptr<Job>(std::make_unique<IncrementThenFail>(args));
  }

  size_t window() const override { return 1; }
  bool next(JobCall& call) override {
    call = {"test.increment", args_};
    return !std::exchange(issued_, true);
  }
  void on_reply(const JobReply& /*reply*/) override {}
  Result<std::string> finish() override { return Error{ErrorCode::kUnavailable, "on purpose"}; }

 private:
  Args args_;
  bool issued_ = false;
};

}  // namespace
}  // namespace tactus

TACTUS_PLUGIN(registry) {
  registry.add_procedure("test.misbehave", tactus::misbehave);
  registry.add_procedure("test.survive", tactus::survive);
  registry.add_procedure("test.reconsider", tactus::reconsider);
  registry.add_procedure("test.increment", tactus::increment);
  registry.add_procedure("test.linger", tactus::linger);
  registry.add_procedure("test.linger_in_snapshot", tactus::linger,
                         {.isolation = tactus::ProcedureIsolation::kSnapshot});
  registry.add_procedure("test.move_one", tactus::move_one);
  registry.add_procedure("test.record_total", tactus::record_total);
  registry.add_procedure("test.stock", tactus::stock);
  registry.add_job("test.increment_then_fail", tactus::IncrementThenFail::make);
}
