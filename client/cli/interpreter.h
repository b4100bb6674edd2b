// The commands that the shell and the one-line subcommands share.
#pragma once

#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <variant>
#include <vector>

#include "tactus/client.h"

namespace tactus::cli {

struct Done {};
struct Value {
  std::optional<std::string> bytes;
};
struct Help {
  std::string text;
};
using Answer =
    std::variant<Done, Value, std::vector<KeyValue>, std::vector<TableInfo>,
                 std::vector<TableStats>, std::vector<ProcedureInfo>, ClusterStatus, Help>;

// Runs commands one after another, and holds the transaction that `begin` opened.
class Interpreter {
 public:
  using Words = std::span<const std::string>;

  explicit Interpreter(Client& client) : client_(client) {}

  // Runs one command. `words` must not be empty.
  Result<Answer> run(Words words);

  // How many transactions are open.
  size_t depth() const { return transaction_ ? transaction_->depth() : 0; }

  static std::vector<std::string> command_names();

 private:
  struct Verb;
  static std::span<const Verb> verbs();

  Result<Answer> begin(Words args);
  Result<Answer> commit(Words args);
  Result<Answer> abort(Words args);
  Result<Answer> get(Words args);
  Result<Answer> put(Words args);
  Result<Answer> erase(Words args);
  Result<Answer> add(Words args);
  Result<Answer> scan(Words args);
  Result<Answer> call(Words args);
  Result<Answer> table(Words args);
  Result<Answer> procedure(Words args);
  Result<Answer> status(Words args);
  Result<Answer> help(Words args);

  Client& client_;
  std::optional<Transaction> transaction_;
  Isolation isolation_ = Isolation::kSerializable;
};

}  // namespace tactus::cli
