#include "client/cli/interpreter.h"

#include <limits>

#include "common/config/suggest.h"
#include "common/config/units.h"
#include "common/log.h"

namespace tactus::cli {
namespace {

constexpr int64_t kLowest = std::numeric_limits<int64_t>::min();
constexpr int64_t kHighest = std::numeric_limits<int64_t>::max();
constexpr size_t kAny = std::numeric_limits<size_t>::max();

Error invalid(std::string message) { return {ErrorCode::kInvalidArgument, std::move(message)}; }

Result<Answer> done(const Result<void>& result) {
  TACTUS_TRY(result);
  return Done{};
}

template <typename T>
Result<Answer> answer(Result<T> result) {
  TACTUS_TRY(result);
  return std::move(result).value();
}

Result<TableOptions> parse_table_options(Interpreter::Words words) {
  TableOptions options;
  for (size_t i = 0; i < words.size(); ++i) {
    const bool has_value = i + 1 < words.size();
    const bool by_key = options.partitioning == Partitioning::kByKey;
    if (words[i] == "--index" && has_value) {
      const std::string kinds[] = {"btree", "hash"};
      TACTUS_TRY_ASSIGN(const size_t kind, parse_choice(words[++i], kinds));
      options.index = static_cast<IndexKind>(kind);
    } else if (words[i] == "--prefix-bytes" && has_value && by_key) {
      TACTUS_TRY_ASSIGN(options.prefix_bytes, parse_integer(words[++i], 1, kMaxKeyBytes));
      options.partitioning = Partitioning::kByPrefix;
    } else if (words[i] == "--everywhere" && by_key) {
      options.partitioning = Partitioning::kEverywhere;
    } else {
      return invalid(fmt::format("unexpected {}; usage: table create NAME [--index btree|hash] {}",
                                 quote(words[i]), "[--prefix-bytes N | --everywhere]"));
    }
  }
  return options;
}

std::string advice_for(std::string_view unknown) {
  // Other databases' names for commands, each with the name that it has here.
  constexpr std::pair<std::string_view, std::string_view> kSynonyms[] = {
      {"rollback", "abort"}, {"set", "put"},           {"insert", "put"},
      {"update", "put"},     {"del", "delete"},        {"erase", "delete"},
      {"select", "scan"},    {"tables", "table list"}, {"create", "table create"},
      {"drop", "table drop"}};
  for (const auto& [theirs, ours] : kSynonyms) {
    if (theirs == unknown) return fmt::format("; did you mean {}?", quote(ours));
  }
  const std::string hint = did_you_mean(unknown, Interpreter::command_names());
  return hint.empty() ? "; try help" : hint;
}

}  // namespace

struct Interpreter::Verb {
  std::string_view name;
  std::string_view arguments;
  size_t least;
  size_t most;
  Result<Answer> (Interpreter::*run)(Words args);
  std::string_view help;
  std::string_view tip = {};  // Added to the message about a wrong number of arguments.
};

std::span<const Interpreter::Verb> Interpreter::verbs() {
  static constexpr Verb kVerbs[] = {
      {"get", " TABLE KEY", 2, 2, &Interpreter::get, "Read a row"},
      {"put", " TABLE KEY VALUE", 3, 3, &Interpreter::put, "Write a row",
       "; put double quotes around a word with spaces"},
      {"delete", " TABLE KEY", 2, 2, &Interpreter::erase, "Delete a row"},
      {"add", " TABLE KEY N", 3, 3, &Interpreter::add,
       "Add to a decimal integer; absent counts as 0"},
      {"scan", " TABLE FROM TO [LIMIT]", 3, 4, &Interpreter::scan,
       R"(Rows with FROM <= key < TO; a TO of "" has no bound)",
       R"(; for every row, scan TABLE "" "")"},
      {"call", " PROCEDURE [ARG...]", 1, kAny, &Interpreter::call, "Run a stored procedure"},
      {"begin", " [LEVEL]", 0, 1, &Interpreter::begin, "Open a transaction, or a nested one"},
      {"commit", "", 0, 0, &Interpreter::commit, "Commit the innermost transaction"},
      {"abort", "", 0, 0, &Interpreter::abort, "Undo the innermost transaction"},
      {"table", " create|drop|list|stats", 1, kAny, &Interpreter::table,
       "Manage tables, as 'tactus table' does"},
      {"procedure", " list|disable|enable", 1, kAny, &Interpreter::procedure,
       "Manage procedures, as 'tactus procedure' does"},
      {"status", "", 0, 0, &Interpreter::status, "Show the cluster's health"},
      {"help", "", 0, kAny, &Interpreter::help, "Show this list"},
  };
  return kVerbs;
}

std::vector<std::string> Interpreter::command_names() {
  std::vector<std::string> names;
  for (const Verb& verb : verbs()) names.emplace_back(verb.name);
  return names;
}

Result<Answer> Interpreter::run(Words words) {
  const Words args = words.subspan(1);
  for (const Verb& verb : verbs()) {
    if (verb.name != words[0]) continue;
    if (args.size() < verb.least || args.size() > verb.most) {
      return invalid(fmt::format("usage: {}{}{}", verb.name, verb.arguments, verb.tip));
    }
    try {
      return (this->*verb.run)(args);
    } catch (const Failure& failure) {
      return failure.error();
    }
  }
  return invalid("unknown command " + quote(words[0]) + advice_for(words[0]));
}

Result<Answer> Interpreter::begin(Words args) {
  Isolation level = depth() > 0 ? isolation_ : Isolation::kSerializable;
  if (!args.empty()) {
    TACTUS_TRY_ASSIGN(level, parse_isolation(args[0]));
  }
  if (depth() == 0) {
    transaction_.reset();
    TACTUS_TRY_ASSIGN(transaction_, client_.begin({.isolation = level}));
    isolation_ = level;
    return Done{};
  }
  if (level == isolation_) return done(transaction_->begin_nested());
  return invalid(fmt::format("a nested transaction has its parent's level, which is {}, not {}",
                             name_of(isolation_), name_of(level)));
}

Result<Answer> Interpreter::commit(Words /*args*/) {
  if (depth() == 0) return invalid("no transaction is open, so there is nothing to commit");
  return done(transaction_->commit());
}

Result<Answer> Interpreter::abort(Words /*args*/) {
  if (depth() == 0) return invalid("no transaction is open, so there is nothing to abort");
  transaction_->rollback();
  return Done{};
}

Result<Answer> Interpreter::get(Words args) {
  if (depth() > 0) return Value{transaction_->get(args[0], args[1])};
  TACTUS_TRY_ASSIGN(std::optional<std::string> value, client_.get(args[0], args[1]));
  return Value{std::move(value)};
}

Result<Answer> Interpreter::put(Words args) {
  if (depth() == 0) return done(client_.put(args[0], args[1], args[2]));
  transaction_->put(args[0], args[1], args[2]);
  return Done{};
}

Result<Answer> Interpreter::erase(Words args) {
  if (depth() == 0) return done(client_.erase(args[0], args[1]));
  transaction_->erase(args[0], args[1]);
  return Done{};
}

Result<Answer> Interpreter::add(Words args) {
  std::string_view digits = args[2];
  if (digits.starts_with('+') && !digits.starts_with("+-")) digits.remove_prefix(1);
  TACTUS_TRY_ASSIGN(const int64_t amount, parse_integer(digits, kLowest, kHighest));
  if (depth() == 0) return done(client_.add(args[0], args[1], amount));
  transaction_->add(args[0], args[1], amount);
  return Done{};
}

Result<Answer> Interpreter::scan(Words args) {
  Range range{.from = args[1], .to = args[2]};
  if (args.size() > 3) {
    TACTUS_TRY_ASSIGN(range.limit, parse_integer(args[3], 0, kHighest));
  }
  if (depth() > 0) return transaction_->scan(args[0], range);
  return answer(client_.scan(args[0], range));
}

Result<Answer> Interpreter::call(Words args) {
  if (depth() > 0) {
    return invalid("a procedure is a transaction of its own; commit or abort before calling one");
  }
  const std::vector<std::string_view> arguments(args.begin() + 1, args.end());
  TACTUS_TRY_ASSIGN(std::string result, client_.call(args[0], arguments));
  return Value{std::move(result)};
}

Result<Answer> Interpreter::table(Words args) {
  if (args[0] == "list" && args.size() == 1) return answer(client_.tables());
  if (args[0] == "stats" && args.size() == 1) return answer(client_.table_stats());
  if (depth() > 0) return invalid("tables are made and dropped outside transactions");
  if (args[0] == "drop" && args.size() == 2) return done(client_.drop_table(args[1]));
  if (args[0] != "create" || args.size() < 2) {
    return invalid(
        "usage: table create NAME [OPTION...], table drop NAME, table list, or table stats");
  }
  TACTUS_TRY_ASSIGN(const TableOptions options, parse_table_options(args.subspan(2)));
  return done(client_.create_table(args[1], options));
}

Result<Answer> Interpreter::procedure(Words args) {
  if (args[0] == "list" && args.size() == 1) return answer(client_.procedures());
  if (args[0] == "disable" && args.size() == 2) return done(client_.disable_procedure(args[1]));
  if (args[0] == "enable" && args.size() == 2) return done(client_.enable_procedure(args[1]));
  return invalid("usage: procedure list, procedure disable NAME, or procedure enable NAME");
}

Result<Answer> Interpreter::status(Words /*args*/) { return answer(client_.status()); }

Result<Answer> Interpreter::help(Words /*args*/) {
  std::string text;
  for (const Verb& verb : verbs()) {
    text += fmt::format("{:32}{}\n", std::string(verb.name).append(verb.arguments), verb.help);
  }
  text += fmt::format("{:32}{}\n", "quit", "Leave; an open transaction is undone");
  text +=
      "\nOutside begin, each command is a transaction of its own.\n"
      "Levels: serializable, snapshot, repeatable-read, read-committed, read-uncommitted.\n"
      R"(Double quotes keep spaces or make an empty word, and take \", \\, \n and \xNN.)"
      "\n";
  return Help{text};
}

}  // namespace tactus::cli
