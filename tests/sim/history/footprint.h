// A transaction as others see it: what it read from them, and the last value that it wrote to each
// key.
#pragma once

#include <map>
#include <set>
#include <string_view>
#include <variant>
#include <vector>

#include "tests/sim/history/checker.h"

namespace tactus::history {

// A read of another transaction's write. It points into the history, as does a Footprint.
struct OutsideRead {
  std::string_view key;
  const List* value = nullptr;  // Null if the reader learnt only that the row exists.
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
