// A row is three keys of the history: its list and its two marks. A counter is a key for each
// digit, and the scratch table's existence is a key too.
#include "tests/sim/workload/recorder.h"

#include <algorithm>
#include <charconv>

#include "common/log.h"

namespace tactus::workload {
namespace {

using history::List;
using history::Op;
using history::Token;

constexpr std::string_view kScratchExists = "table scratch";
constexpr size_t kReceiptStep = (1U << history::kStepBits) - 1;

// The token of each addition, by counter and digit.
using Additions = std::map<std::pair<uint64_t, uint64_t>, Token>;

std::string list_key(unsigned table, uint64_t key) {
  return fmt::format("{}/{:03}", kTables.at(table).name, key);
}

std::string mark_key(unsigned table, uint64_t key, size_t mark) {
  return fmt::format("mark {} of {}/{:03}", mark, kTables.at(table).name, key);
}

std::string digit_key(uint64_t counter, uint64_t digit) {
  return fmt::format("counter {}/{:02}", counter, digit);
}

uint64_t number_in(std::string_view text) {
  uint64_t number = ~uint64_t{0};
  std::from_chars(text.data(), text.data() + text.size(), number);
  return number;
}

class OpWriter {
 public:
  OpWriter(std::vector<Op>& ops, const Additions& additions) : ops_(ops), additions_(additions) {}

  void add(Op::Kind kind, std::string_view key = {}, List value = {}) {
    ops_.push_back({kind, std::string(key), std::move(value)});
  }

  void presence(std::string_view key, bool present) {
    add(present ? Op::Kind::kFind : Op::Kind::kRead, key);
  }

  void row(Op::Kind kind, unsigned table, uint64_t key, const RowContent& row) {
    add(kind, list_key(table, key), row.list);
    if (kind == Op::Kind::kRead && row.list.empty()) return;
    for (size_t mark = 0; mark < row.marks.size(); ++mark) {
      add(kind, mark_key(table, key, mark), row.list.empty() ? List{} : List{row.marks[mark]});
    }
  }

  void scan(const Step& step, const std::vector<std::pair<uint64_t, RowContent>>& rows) {
    Op op{.kind = Op::Kind::kScan,
          .key = list_key(step.table, step.key),
          .to = list_key(step.table, step.end),
          .reverse = step.action == Action::kScanReverse};
    if (step.count > 0) op.limit = step.count;
    for (const auto& [key, content] : rows) {
      op.rows.emplace_back(list_key(step.table, key), content.list);
      for (size_t mark = 0; mark < content.marks.size(); ++mark) {
        add(Op::Kind::kRead, mark_key(step.table, key, mark), {content.marks[mark]});
      }
    }
    ops_.push_back(std::move(op));
  }

  void tally(uint64_t counter, uint64_t sum) {
    for (uint64_t digit = 0; digit < 32; ++digit, sum >>= 2) {
      const auto addition = additions_.find({counter, digit});
      const bool made = addition != additions_.end();
      if (!made && sum % 4 == 0) continue;
      add(Op::Kind::kRead, digit_key(counter, digit),
          List(sum % 4, made ? addition->second : history::kGarbage));
    }
  }

 private:
  std::vector<Op>& ops_;
  const Additions& additions_;
};

// Follows a program through the numbers that it saw.
class Replay {
 public:
  Replay(const Program& program, const Numbers& seen, OpWriter& out)
      : program_(program), seen_(seen), out_(out) {}

  // Whether the numbers fit the program.
  bool run() {
    if (run_part(0, program_.steps.size()) && program_.leaves_receipt) {
      out_.add(Op::Kind::kWrite, fmt::format("receipt {}", program_.id),
               {history::token_of(program_.id, kReceiptStep)});
    }
    return fits_ && seen_.ok() && seen_.empty();
  }

 private:
  bool run_part(size_t first, size_t end) {
    out_.add(Op::Kind::kBegin);
    for (size_t index = first; index < end; ++index) {
      const Step& step = program_.steps[index];
      if (step.action == Action::kAbort || step.action == Action::kThrow) {
        out_.add(Op::Kind::kUndo);
        return false;
      }
      if (step.action == Action::kNest || step.action == Action::kCall) {
        const bool kept = run_part(index + 1, index + 1 + step.count);
        fits_ &= kept == (seen_.take() == 0);
        index += step.count;
      } else {
        follow(step, history::token_of(program_.id, index));
      }
    }
    out_.add(Op::Kind::kKeep);
    return true;
  }

  void follow(const Step& step, Token token) {
    const auto write = [&](const RowContent& row) {
      out_.row(Op::Kind::kWrite, step.table, step.key, row);
    };
    if (step.table == kScratch && step.action < Action::kCreateScratch) {
      out_.presence(kScratchExists, true);
    }
    switch (step.action) {
      case Action::kGet:
        read(step.table, step.key);
        return;
      case Action::kGetMany:
        for (uint64_t index = 0; index < step.count; ++index) read(step.table, step.key + index);
        return;
      case Action::kScan:
      case Action::kScanReverse:
        return scan(step);
      case Action::kAppend:
        return write(read(step.table, step.key).appended(token));
      case Action::kInsert:
        if (!succeeds_if(false, list_key(step.table, step.key))) return;
        [[fallthrough]];
      case Action::kPut:
        return write(RowContent{}.appended(token));
      case Action::kMark:
        if (!succeeds_if(true, list_key(step.table, step.key))) return;
        return out_.add(Op::Kind::kWrite, mark_key(step.table, step.key, step.count), {token});
      case Action::kErase:
        return write({});
      case Action::kAdd:
        return out_.add(Op::Kind::kWrite, digit_key(step.key, step.count), {token});
      case Action::kTally:
        return out_.tally(step.key, seen_.take());
      case Action::kCreateScratch:
        if (!succeeds_if(false, kScratchExists)) return;
        return out_.add(Op::Kind::kWrite, kScratchExists, {token});
      case Action::kDropScratch:
        if (!succeeds_if(true, kScratchExists)) return;
        for (unsigned key = 0; key < kScratchKeys; ++key) {
          out_.row(Op::Kind::kWrite, kScratch, key, {});
        }
        return out_.add(Op::Kind::kWrite, kScratchExists);
      default:
        return;
    }
  }

  // For a step that succeeds only if the key's presence is as given.
  bool succeeds_if(bool present, std::string_view key) {
    const bool succeeded = seen_.take() != 0;
    out_.presence(key, succeeded == present);
    return succeeded;
  }

  RowContent read(unsigned table, uint64_t key) {
    RowContent row = seen_.take_row();
    out_.row(Op::Kind::kRead, table, key, row);
    return row;
  }

  void scan(const Step& step) {
    std::vector<std::pair<uint64_t, RowContent>> rows;
    for (uint64_t count = seen_.take(); count > 0 && seen_.ok(); --count) {
      const uint64_t key = seen_.take();
      rows.emplace_back(key, seen_.take_row());
    }
    out_.scan(step, rows);
  }

  const Program& program_;
  NumberReader seen_;
  OpWriter& out_;
  bool fits_ = true;
};

void write_final_state(const Rows& rows, const Additions& additions, OpWriter& out) {
  std::array<std::vector<std::pair<uint64_t, RowContent>>, kScratch + 1> tables;
  std::map<uint64_t, uint64_t> sums;
  for (const auto& [place, token] : additions) sums[place.first] = 0;
  for (const auto& [place, value] : rows) {
    const auto& [table, key] = place;
    if (table == kCounters) {
      sums[number_in(key)] = number_in(value);
    } else if (table != kReceipts) {
      tables.at(table).emplace_back(key_number(key), decode_row(value));
    }
  }
  for (unsigned table = 0; table < tables.size(); ++table) {
    out.scan({Action::kScan, table, 0, kKeyEnd}, tables[table]);
  }
  for (const auto& [counter, sum] : sums) out.tally(counter, sum);
}

Result<history::Transaction> transaction_of(const Record& record, const std::string* receipt,
                                            const Additions& additions) {
  const Program& program = record.program;
  history::Transaction transaction = record.transaction;
  transaction.id = program.id;
  OpWriter out(transaction.ops, additions);
  if (transaction.fate == history::Fate::kFailed) return transaction;
  if (record.scratch_was_missing) {
    out.presence(kScratchExists, false);
    return transaction;
  }
  const bool unknown = transaction.fate == history::Fate::kUnknown;
  if (unknown && receipt == nullptr) return transaction;
  const std::string& text = unknown ? *receipt : record.reply;
  const std::optional<Numbers> seen = find_numbers(text);
  if (seen && Replay(program, *seen, out).run()) return transaction;
  return Error{ErrorCode::kCorrupt, fmt::format("T{} is the program {}, and cannot have seen {}",
                                                program.id, encode(program), text)};
}

}  // namespace

std::string describe(const Record& record) {
  constexpr std::array kFates{"committed", "failed", "unknown"};
  constexpr std::array kActions{"get",    "get_many", "scan",  "scan_reverse", "append", "put",
                                "insert", "mark",     "erase", "add",          "tally",  "nest",
                                "call",   "abort",    "throw", "end_piece",    "create", "drop"};
  const history::Transaction& transaction = record.transaction;
  std::string text = fmt::format("T{} {}, at {}..{}", record.program.id,
                                 kFates.at(static_cast<size_t>(transaction.fate)),
                                 transaction.time.first, transaction.time.last);
  if (transaction.epochs.last != history::Interval::kOpen) {
    text += fmt::format(", epochs {}..{}", transaction.epochs.first, transaction.epochs.last);
  }
  if (transaction.isolation == history::Isolation::kSnapshot) {
    text += fmt::format(", snapshot {}", transaction.snapshot.value_or(0));
  }
  for (const Step& step : record.program.steps) {
    text += fmt::format("; {} {} {} {}", kActions.at(static_cast<size_t>(step.action)),
                        list_key(step.table, step.key), step.end, step.count);
  }
  return text + " -> " + record.reply;
}

Result<history::History> history_of(std::span<const Record> records, const Rows& final_rows,
                                    uint64_t final_time) {
  Additions additions;
  history::Transaction final_state{.time = {final_time, final_time}, .is_final_state = true};
  for (const Record& record : records) {
    const Program& program = record.program;
    final_state.id = std::max(final_state.id, program.id + 1);
    for (size_t index = 0; index < program.steps.size(); ++index) {
      const Step& step = program.steps[index];
      if (step.action != Action::kAdd) continue;
      additions[{step.key, step.count}] = history::token_of(program.id, index);
    }
  }
  OpWriter final_reads(final_state.ops, additions);
  write_final_state(final_rows, additions, final_reads);

  history::History history;
  for (const Record& record : records) {
    const uint64_t id = record.program.id;
    const auto row = final_rows.find({kReceipts, std::to_string(id)});
    const std::string* receipt = row == final_rows.end() ? nullptr : &row->second;
    if (record.program.leaves_receipt) {
      final_reads.add(Op::Kind::kRead, fmt::format("receipt {}", id),
                      List(receipt != nullptr ? 1 : 0, history::token_of(id, kReceiptStep)));
    }
    TACTUS_TRY_ASSIGN(history.emplace_back(), transaction_of(record, receipt, additions));
  }
  history.push_back(std::move(final_state));
  return history;
}

}  // namespace tactus::workload
