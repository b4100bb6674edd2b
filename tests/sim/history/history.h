// What clients saw of a run, simulated or real.
#pragma once

#include <cstdint>
#include <limits>
#include <optional>
#include <string>
#include <utility>
#include <vector>

namespace tactus::history {

// Names one write: its transaction and its step there. Transactions are numbered from 1.
using Token = uint64_t;

inline constexpr unsigned kStepBits = 8;
inline constexpr Token kGarbage = 0;  // Stands for bytes that no write produced.

constexpr Token token_of(uint64_t transaction, size_t step) {
  return transaction << kStepBits | step;
}
constexpr uint64_t transaction_of(Token token) { return token >> kStepBits; }

// A row's value: the writes that built it, oldest first. Empty for an absent row.
using List = std::vector<Token>;

struct Op {
  enum class Kind : uint8_t {
    kRead,
    kFind,   // Learnt that the row exists, and no more.
    kWrite,  // `value` ends with this write's token, or is empty for a delete.
    kScan,
    kBegin,  // These three bracket a nested transaction.
    kKeep,
    kUndo,
  };

  Kind kind = Kind::kRead;
  std::string key;
  List value;

  // A scan of key <= k < to, and its rows in the order in which they came.
  std::string to;
  size_t limit = std::numeric_limits<size_t>::max();
  bool reverse = false;
  std::vector<std::pair<std::string, List>> rows;
};

// Both ends are included.
struct Interval {
  static constexpr uint64_t kOpen = std::numeric_limits<uint64_t>::max();

  uint64_t first = 0;
  uint64_t last = kOpen;
};

enum class Fate : uint8_t {
  kCommitted,
  kFailed,   // The client was told that nothing happened. Its ops are ignored.
  kUnknown,  // Counts as committed if anybody read one of its writes.
};

enum class Isolation : uint8_t { kSerializable, kSnapshot };

struct Transaction {
  uint64_t id = 0;
  Fate fate = Fate::kCommitted;
  Isolation isolation = Isolation::kSerializable;
  Interval time;                     // From its first request to its reply, on one clock, from 1.
  Interval epochs;                   // It committed in one of these.
  std::optional<uint64_t> snapshot;  // Under kSnapshot, the epoch that it read, if known.
  bool is_final_state = false;       // It read everything after all others had ended.
  std::vector<Op> ops;
};

using History = std::vector<Transaction>;

}  // namespace tactus::history
