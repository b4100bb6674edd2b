// Small transactions written as text, and the check that those which committed are serializable.
#pragma once

#include <map>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "server/txn/transaction.h"

namespace tactus::interleave {

using Rows = std::map<std::string, std::string>;

// One run of a script such as "get x put y". Its steps are `get`, `put`, `add` and `erase`, each
// with a key, and `scan`, with the key at which the range ends.
struct Script {
  // Performs the steps in a transaction, and records what they read.
  void run(Txn& txn, TableId table);

  // Performs the steps on a model, and returns what they read.
  std::vector<std::string> run_on(Rows& rows) const;

  std::string text;
  std::string value;  // What it puts, which is a number.
  std::vector<std::string> reads;
  std::optional<Epoch> committed_in;
};

// Whether the committed scripts, run one at a time in some order that keeps their epochs in order,
// read what they read and turn `before` into `after`.
bool is_serializable(std::span<const Script> scripts, const Rows& before, const Rows& after);

}  // namespace tactus::interleave
