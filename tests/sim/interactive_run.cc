#include "tests/sim/interactive_run.h"

namespace tactus::sim {
namespace {

using workload::Action;
using workload::decode_row;
using workload::key_text;
using workload::Numbers;
using workload::RowContent;
using workload::Step;

void get_many(Transaction& txn, const Table& table, const Step& step, Numbers& seen) {
  std::vector<std::string> keys(step.count);
  std::vector<Lookup> lookups;
  for (size_t index = 0; index < step.count; ++index) {
    keys[index] = key_text(step.key + index);
    lookups.push_back({table, keys[index]});
  }
  txn.get_many(lookups);
  for (const Lookup& lookup : lookups) put_row(seen, decode_row(lookup.value));
}

void scan(Transaction& txn, const Table& table, const Step& step, Numbers& seen) {
  const std::string from = key_text(step.key);
  const std::string to = key_text(step.end);
  Range range{.from = from, .to = to, .reverse = step.action == Action::kScanReverse};
  if (step.count > 0) range.limit = step.count;
  const std::vector<KeyValue> rows = txn.scan(table, range);
  seen.push_back(rows.size());
  for (const KeyValue& row : rows) {
    seen.push_back(workload::key_number(row.key));
    put_row(seen, decode_row(row.value));
  }
}

// As the workload's procedures perform a step, and with the same numbers added to `seen`.
void perform(Transaction& txn, const Step& step, history::Token token, Numbers& seen) {
  const Table table = workload::kTables.at(step.table).name;
  const std::string key =
      step.table == workload::kCounters ? std::to_string(step.key) : key_text(step.key);
  const auto appended_to = [&](const RowContent& row) {
    return encode(row.appended(token), step.count);
  };
  switch (step.action) {
    case Action::kGet:
      return put_row(seen, decode_row(txn.get(table, key)));
    case Action::kGetMany:
      return get_many(txn, table, step, seen);
    case Action::kScan:
    case Action::kScanReverse:
      return scan(txn, table, step, seen);
    case Action::kAppend: {
      const RowContent row = decode_row(txn.get(table, key));
      put_row(seen, row);
      return txn.put(table, key, appended_to(row));
    }
    case Action::kPut:
      return txn.put(table, key, appended_to({}));
    case Action::kInsert:
      return seen.push_back(txn.insert(table, key, appended_to({})) ? 1 : 0);
    case Action::kMark: {
      const std::string_view mark(reinterpret_cast<const char*>(&token), sizeof token);
      return seen.push_back(txn.update(table, key, step.count * sizeof token, mark) ? 1 : 0);
    }
    case Action::kErase:
      return txn.erase(table, key);
    case Action::kAdd:
      return txn.add(table, key, int64_t{1} << 2 * step.count);
    case Action::kTally:
      return seen.push_back(std::stoull(txn.get(table, key).value_or("0")));
    default:
      throw Failure(Error{ErrorCode::kInvalidArgument, "a client cannot perform this step"});
  }
}

}  // namespace

void InteractiveRun::start(Callback done) {
  done_ = std::move(done);
  scheduler_.spawn([this] {
    Result<std::string> seen = run_program();
    if (seen.ok()) {
      last_result_.value = std::move(seen).value();
    } else {
      last_result_.error = seen.error();
    }
    finished_ = true;
  });
  run_fiber();
}

Result<std::string> InteractiveRun::run_program() {
  const workload::Program& program = plan_.program;
  TACTUS_TRY_ASSIGN(Transaction txn, Transaction::begin(*this, plan_.options));
  Numbers seen;
  TACTUS_TRY(attempt([&] {
    for (size_t index = 0; index < program.steps.size(); ++index)
      perform(txn, program.steps[index], history::token_of(program.id, index), seen);
    if (program.leaves_receipt) {
      txn.put(workload::kTables[workload::kReceipts].name, std::to_string(program.id),
              workload::to_text(seen));
    }
  }));
  TACTUS_TRY(txn.commit());
  return workload::to_text(seen);
}

void InteractiveRun::run_fiber() {
  scheduler_.run();
  if (finished_) std::exchange(done_, nullptr)(CallResult(last_result_), snapshot_);
}

Reply InteractiveRun::await(const CallSpec& call) {
  world_.after(plan_.think_time(), [this, &call, &fiber = scheduler_.current()] {
    client_.send(call, [this, &fiber](const CallResult& result) {
      last_result_ = result;
      scheduler_.resume(fiber);
      run_fiber();
    });
  });
  scheduler_.suspend();
  if (last_result_.error) return *last_result_.error;
  return {last_result_.value, raw(last_result_.epoch)};
}

Reply InteractiveRun::call(std::string_view procedure, CallArgs args, const CallOptions& options,
                           ReadPoint at) {
  TACTUS_CHECK(args.span().size() == 1);
  return await(
      {.procedure = procedure,
       .argument = std::string(args.span().front()),
       .delivery = options.delivery,
       .home_table = options.home.table,
       .home_key = std::string(options.home.key),
       .at = at,
       .timeout = options.timeout,
       .has_one_outcome = options.delivery != Delivery::kReadOnly && plan_.program.leaves_receipt});
}

Result<OpenSnapshot> InteractiveRun::open_snapshot(Timeout timeout) {
  const Reply reply = await({.kind = wire::CallKind::kOpenSnapshot, .timeout = timeout});
  TACTUS_TRY(reply);
  snapshot_ = Epoch{reply.epoch};
  return OpenSnapshot{reply.epoch, static_cast<unsigned>(std::stoul(*reply))};
}

void InteractiveRun::release_snapshot(OpenSnapshot snapshot) { client_.release(snapshot); }

}  // namespace tactus::sim
