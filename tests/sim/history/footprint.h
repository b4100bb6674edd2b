// A transaction as others can tell it: what it read of theirs, and what it left.
#pragma once

#include <map>
#include <set>
#include <string_view>
#include <variant>
#include <vector>

#include "tests/sim/history/checker.h"

namespace tactus::history {

// These point into the history.
struct OutsideRead {
  std::string_view key;
  const List* value = nullptr;  // Null if it only found the row.
  bool by_scan = false;
};

struct Footprint {
  std::vector<OutsideRead> reads;
  std::map<std::string_view, const List*> writes;
};

// A scan reads each key of `written` that it covers. Fails if the transaction contradicts itself.
std::variant<Footprint, Anomaly> footprint_of(const Transaction& transaction,
                                              const std::set<std::string_view>& written);

std::string describe(const List& list);

}  // namespace tactus::history
