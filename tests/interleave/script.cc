#include "tests/interleave/script.h"

#include <algorithm>

#include "common/routing.h"
#include "server/txn/fetch.h"
#include "server/txn/scan.h"

namespace tactus::interleave {
namespace {

std::string take_word(std::string_view& text) {
  const std::string_view word = text.substr(0, text.find(' '));
  text.remove_prefix(std::min(word.size() + 1, text.size()));
  return std::string(word);
}

std::string row_text(std::string_view key, std::string_view value) {
  return std::string(key).append("=").append(value);
}

}  // namespace

void Script::run(Txn& txn, TableId table) {
  reads.clear();
  for (std::string_view rest = text; !rest.empty();) {
    const std::string verb = take_word(rest);
    const std::string key = take_word(rest);
    if (verb == "scan") {
      for (const Entry& row : scan(txn, {table, {}}, {.to = key})) {
        reads.push_back(row_text(row.key, row.value));
      }
      continue;
    }
    Access& access = txn.access(table, PartitionId{0}, {key, hash_key(key)});
    if (verb == "get") {
      fetch(txn, access, txn.mode.snapshot);
      if (txn.mode.snapshot == kLatest) txn.mark_read(access);
      if (access.seen.present()) reads.push_back(row_text(key, access.value));
    } else if (verb == "put") {
      txn.change(access, {Change::Kind::kPut, txn.copy(value)});
    } else if (verb == "add") {
      txn.change(access, {Change::Kind::kAdd, {}, 1});
    } else {
      TACTUS_CHECK(verb == "erase");
      txn.change(access, {Change::Kind::kErase});
    }
  }
}

std::vector<std::string> Script::run_on(Rows& rows) const {
  std::vector<std::string> seen;
  for (std::string_view rest = text; !rest.empty();) {
    const std::string verb = take_word(rest);
    const std::string key = take_word(rest);
    for (const auto& [other, stored] : rows) {
      if ((verb == "get" && other == key) || (verb == "scan" && other < key)) {
        seen.push_back(row_text(other, stored));
      }
    }
    if (verb == "put") rows[key] = value;
    if (verb == "add")
      rows[key] = std::to_string(rows.contains(key) ? std::stoi(rows[key]) + 1 : 1);
    if (verb == "erase") rows.erase(key);
  }
  return seen;
}

bool is_serializable(std::span<const Script> scripts, const Rows& before, const Rows& after) {
  std::vector<const Script*> order;
  for (const Script& script : scripts) {
    if (script.committed_in) order.push_back(&script);
  }
  do {
    Rows rows = before;
    const auto reads_the_same = [&](const Script* each) {
      return each->run_on(rows) == each->reads;
    };
    if (std::ranges::is_sorted(order, {}, &Script::committed_in) &&
        std::ranges::all_of(order, reads_the_same) && rows == after) {
      return true;
    }
  } while (std::ranges::next_permutation(order).found);
  return false;
}

}  // namespace tactus::interleave
