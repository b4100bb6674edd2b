#include "tests/sim/workload/procedures.h"

#include <algorithm>
#include <stdexcept>

#include "common/bytes.h"
#include "server/procedure/system_context.h"
#include "tests/sim/workload/program.h"

namespace tactus::workload {
namespace {

constexpr std::string_view kRunPart = "sim.run_part";

class Interpreter {
 public:
  Interpreter(Context& txn, const Program& program) : txn_(txn), program_(program) {}

  Outcome run(size_t first, size_t end) {
    for (size_t index = first; index < end; ++index) {
      const Step& step = program_.steps.at(index);
      switch (step.action) {
        case Action::kAbort:
          return txn_.abort(seen());
        case Action::kThrow:
          throw std::runtime_error(seen());
        case Action::kNest:
          note_failure(txn_.nested([&] { return run(index + 1, index + 1 + step.count); }));
          index += step.count;
          break;
        case Action::kCall:
          call(index + 1, index + 1 + step.count);
          index += step.count;
          break;
        default:
          perform(step, history::token_of(program_.id, index));
      }
    }
    return txn_.commit(seen());
  }

  std::string seen() const { return to_text(seen_); }

 private:
  void note_failure(const Outcome& outcome) { seen_.push_back(outcome.ok() ? 0 : 1); }

  void call(size_t first, size_t end) {
    const std::string program = encode(program_);
    const std::string part = to_text(Numbers{first, end});
    const Outcome outcome = txn_.call(kRunPart, std::array<std::string_view, 2>{program, part});
    const Numbers theirs = find_numbers(outcome.ok() ? *outcome : outcome.error().message).value();
    seen_.insert(seen_.end(), theirs.begin(), theirs.end());
    note_failure(outcome);
  }

  void perform(const Step& step, history::Token token) {
    const Table table = kTables.at(step.table).name;
    const std::string key = step.table == kCounters ? std::to_string(step.key) : key_text(step.key);
    switch (step.action) {
      case Action::kGet:
        return put_row(seen_, decode_row(txn_.get(table, key)));
      case Action::kGetMany:
        return get_many(table, step);
      case Action::kScan:
      case Action::kScanReverse:
        return scan(table, step);
      case Action::kAppend: {
        const RowContent row = decode_row(txn_.get(table, key));
        put_row(seen_, row);
        return txn_.put(table, key, encode(row.appended(token), step.count));
      }
      case Action::kPut:
        return txn_.put(table, key, encode(RowContent{}.appended(token), step.count));
      case Action::kInsert:
        return note(txn_.insert(table, key, encode(RowContent{}.appended(token), step.count)));
      case Action::kMark:
        return note(txn_.update(table, key, step.count * sizeof token,
                                {reinterpret_cast<const char*>(&token), sizeof token}));
      case Action::kErase:
        return txn_.erase(table, key);
      case Action::kAdd:
        return txn_.add(table, key, int64_t{1} << 2 * (step.count % kDigitsPerCounter));
      case Action::kTally:
        return seen_.push_back(std::stoull(std::string(txn_.get(table, key).value_or("0"))));
      case Action::kCreateScratch:
        return note(system().create_table(table.name(), kTables[kScratch].options).ok());
      case Action::kDropScratch:
        return note(system().drop_table(table.name()).ok());
      case Action::kEndPiece:
        return txn_.end_piece();
      default:
        throw std::invalid_argument("the program has an unknown step");
    }
  }

  void get_many(const Table& table, const Step& step) {
    std::vector<std::string> keys(step.count);
    std::vector<Lookup> lookups;
    for (size_t index = 0; index < step.count; ++index) {
      keys[index] = key_text(step.key + index);
      lookups.push_back({table, keys[index]});
    }
    txn_.get_many(lookups);
    for (const Lookup& lookup : lookups) put_row(seen_, decode_row(lookup.value));
  }

  void scan(const Table& table, const Step& step) {
    const std::string from = key_text(step.key);
    const std::string to = key_text(step.end);
    Range range{.from = from, .to = to, .reverse = step.action == Action::kScanReverse};
    if (step.count > 0) range.limit = step.count;
    const std::span<const Entry> rows = txn_.scan(table, range);
    seen_.push_back(rows.size());
    for (const Entry& row : rows) {
      seen_.push_back(key_number(row.key));
      put_row(seen_, decode_row(row.value));
    }
  }

  void note(bool done) { seen_.push_back(done ? 1 : 0); }
  SystemContext& system() { return SystemContext::of(txn_); }

  Context& txn_;
  const Program& program_;
  Numbers seen_;
};

std::optional<Program> program_of(Args args) {
  return args.empty() ? std::nullopt : decode_program(args[0]);
}

Outcome run(Context& txn, Args args) {
  const std::optional<Program> program = program_of(args);
  if (!program) return Error{ErrorCode::kInvalidArgument, "the argument is not a program"};
  Interpreter interpreter(txn, *program);
  Outcome outcome = interpreter.run(0, program->steps.size());
  if (outcome.ok() && program->leaves_receipt) {
    txn.put(kTables[kReceipts].name, std::to_string(program->id), interpreter.seen());
  }
  return outcome;
}

Outcome run_part(Context& txn, Args args) {
  if (args.size() != 2) return txn.abort("usage: sim.run_part PROGRAM [FIRST END]");
  const Program program = program_of(args).value();
  const Numbers part = find_numbers(args[1]).value();
  return Interpreter(txn, program).run(part.at(0), part.at(1));
}

// Declares most of the program's rows correctly, leaves some out, and names some that the program
// never touches.
void declare(Declaration& rows, Args args) {
  const Program program = program_of(args).value_or(Program{});
  uint64_t turn = program.id;
  for (const Step& step : program.steps) {
    if (step.table >= kScratch || step.action > Action::kErase || ++turn % 5 == 0) continue;
    const Table table = kTables[step.table].name;
    if (step.action >= Action::kAppend || turn % 7 == 0) {
      rows.writes(table, key_text(step.key));
    } else {
      rows.reads(table, key_text(step.key));
    }
  }
}

bool exists(SystemContext& txn, std::string_view name) {
  return std::ranges::any_of(txn.tables(), [&](const auto& table) { return table.name == name; });
}

Outcome set_up(Context& context, Args /*args*/) {
  SystemContext& txn = SystemContext::of(context);
  for (const TableSpec& table : kTables) {
    if (&table == &kTables[kScratch] || exists(txn, table.name)) continue;
    TACTUS_TRY(txn.create_table(table.name, table.options));
  }
  return txn.commit();
}

Outcome dump(Context& context, Args args) {
  constexpr size_t kPageBytes = 2000;
  if (args.size() != 1) return context.abort("usage: sim.dump PARTITION");
  SystemContext& txn = SystemContext::of(context);
  const auto partition = static_cast<PartitionId>(std::stoul(std::string(args[0])));
  Buffer result;
  for (unsigned index = 0; index < kTables.size(); ++index) {
    const TableSpec& table = kTables[index];
    const bool everywhere = table.options.partitioning == Partitioning::kEverywhere;
    if (everywhere != (partition == kEverywhere) || !exists(txn, table.name)) continue;
    WalkPage page;
    do {
      page = txn.walk(table.name, partition, page.resume, kPageBytes);
      for (const Entry& row : page.rows) {
        result.put_varint(index);
        result.put_sized(row.key);
        result.put_sized(row.value);
      }
    } while (!page.resume.empty());
  }
  return txn.commit(result.view());
}

}  // namespace

Rows decode_dump(std::string_view result) {
  Rows rows;
  for (Reader reader(result); !reader.empty();) {
    const auto table = static_cast<unsigned>(reader.varint());
    const std::string_view key = reader.sized();
    // A row that was walked twice comes out as garbage.
    rows[{table, std::string(key)}] += reader.sized();
  }
  return rows;
}

void add_procedures(Registry& registry) {
  registry.add_procedure(kSetUp, set_up);
  registry.add_procedure(kRun, run);
  registry.add_procedure(kRunPart, run_part);
  registry.add_procedure(kRunDeclared, run, {.declare = declare});
  registry.add_procedure(kRunAlone, run, {.isolation = ProcedureIsolation::kAlone});
  registry.add_procedure(kRunSnapshot, run, {ProcedureIsolation::kSnapshot, declare});
  registry.add_procedure(kRunReadOnly, run, {.isolation = ProcedureIsolation::kReadOnly});
  registry.add_procedure(kDump, dump);
}

}  // namespace tactus::workload

TACTUS_PLUGIN(registry) { tactus::workload::add_procedures(registry); }
