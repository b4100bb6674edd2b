// The test workload: transactions as small programs, and rows that tell who wrote them.
#pragma once

#include <array>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "tactus/table.h"
#include "tests/sim/history/history.h"

namespace tactus::workload {

struct TableSpec {
  std::string_view name;
  TableOptions options;
};

inline constexpr std::array<TableSpec, 9> kTables{{
    {"tree", {IndexKind::kBtree, Partitioning::kByKey}},
    {"tree_by_prefix", {IndexKind::kBtree, Partitioning::kByPrefix, 1}},
    {"tree_everywhere", {IndexKind::kBtree, Partitioning::kEverywhere}},
    {"hash", {IndexKind::kHash, Partitioning::kByKey}},
    {"hash_by_prefix", {IndexKind::kHash, Partitioning::kByPrefix, 1}},
    {"hash_everywhere", {IndexKind::kHash, Partitioning::kEverywhere}},
    {"scratch", {IndexKind::kBtree, Partitioning::kByKey}},
    {"counters", {IndexKind::kHash, Partitioning::kByKey}},
    {"receipts", {IndexKind::kBtree, Partitioning::kByKey}},
}};
inline constexpr unsigned kScratch = 6;  // The one table that programs create and drop.
inline constexpr unsigned kCounters = 7;
inline constexpr unsigned kReceipts = 8;

inline constexpr unsigned kScratchKeys = 3;
inline constexpr unsigned kKeysPerPrefix = 64;
inline constexpr unsigned kPrefixes = 4;
inline constexpr unsigned kKeyEnd = kPrefixes * kKeysPerPrefix;  // As a scan's end, no bound.

// Each addition to a counter has a base-4 digit to itself, so a sum tells which it holds.
inline constexpr unsigned kDigitsPerCounter = 30;

// Keys sort as their numbers do. Number 0 is the empty key, and some are long.
std::string key_text(uint64_t number);
uint64_t key_number(std::string_view text);  // kKeyEnd for any other text.

enum class Action : uint8_t {
  kGet,
  kGetMany,      // `count` keys, from `key` on.
  kScan,         // From `key` to `end`. `count` is the limit, or zero.
  kScanReverse,  // Likewise.
  kAppend,       // Reads the row and puts it back with one more token, and `count` bytes of filler.
  kPut,          // Starts the row's list afresh, without reading it.
  kInsert,
  kMark,  // Updates mark number `count` in place.
  kErase,
  kAdd,    // To digit `count` of counter `key`.
  kTally,  // Reads counter `key`.
  kNest,   // Runs the next `count` steps as a nested transaction.
  kCall,   // Likewise, through a procedure.
  kAbort,
  kThrow,
  kEndPiece,
  kCreateScratch,
  kDropScratch,
};

struct Step {
  Action action = Action::kGet;
  unsigned table = 0;
  uint64_t key = 0;
  uint64_t end = 0;
  uint64_t count = 0;
};

// False only for a step that surely writes nothing.
inline bool writes(const Step& step) { return step.action >= Action::kAppend; }

struct Program {
  uint64_t id = 0;
  // The program stores what it saw in the table of receipts, which settles its outcome if its reply
  // is lost.
  bool leaves_receipt = false;
  std::vector<Step> steps;
};

// Programs, and what they saw, travel as text: "[1 2 3]".
using Numbers = std::vector<uint64_t>;
std::string to_text(std::span<const uint64_t> numbers);
std::optional<Numbers> find_numbers(std::string_view text);

std::string encode(const Program& program);
std::optional<Program> decode_program(std::string_view text);

struct RowContent {
  history::List list;                     // The latest few writes; empty for no row.
  std::array<history::Token, 2> marks{};  // The last write to each, whole or in place.

  // What write `token` makes of this row.
  RowContent appended(history::Token token) const;
};

// The marks, the list, and filler that depends on the list.
std::string encode(const RowContent& row, size_t filler_bytes);
// Bytes that encode() cannot have made yield history::kGarbage.
RowContent decode_row(std::optional<std::string_view> bytes);

// A row among the numbers that a program saw.
void put_row(Numbers& seen, const RowContent& row);

// Past the end of the numbers it yields zeros, and is no longer ok().
class NumberReader {
 public:
  explicit NumberReader(std::span<const uint64_t> numbers) : rest_(numbers) {}

  bool ok() const { return ok_; }
  bool empty() const { return rest_.empty(); }
  uint64_t take();
  RowContent take_row();

 private:
  std::span<const uint64_t> rest_;
  bool ok_ = true;
};

}  // namespace tactus::workload
