// The writes of an interactive transaction, with savepoints for nesting.
#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "common/wire/builtins.h"
#include "tactus/result.h"

namespace tactus {

struct BufferedChange {
  wire::WriteKind kind = wire::WriteKind::kPut;
  std::string value;
  int64_t amount = 0;
  uint64_t offset = 0;
};

// What the commit will do to one row: either one change that replaces it, or additions and updates
// on top of whatever is stored then.
struct PendingRow {
  std::vector<BufferedChange> changes;
  uint64_t saved_for = 0;  // The savepoint that already holds its earlier state.

  bool replaces() const;
  bool only_adds() const;

  // The row as the transaction sees it. Fails if a change does not suit the stored value.
  Result<std::optional<std::string>> applied_to(std::string_view key,
                                                std::optional<std::string_view> stored) const;
};

class WriteBuffer {
 public:
  using Rows = std::map<std::string, PendingRow, std::less<>>;
  using Tables = std::map<std::string, Rows, std::less<>>;

  // Fails, changing nothing, if the change does not suit an earlier one or passes kMaxWriteBytes.
  Result<void> write(std::string_view table, std::string_view key, BufferedChange change);

  // rows_of() and find() return null if nothing is buffered. A result is valid until the next
  // change.
  const Rows* rows_of(std::string_view table) const;
  const PendingRow* find(std::string_view table, std::string_view key) const;

  // Holds no table without rows.
  const Tables& tables() const { return tables_; }

  void push_savepoint();
  void pop_savepoint();  // Keeps the writes made since.
  void roll_back_to_savepoint();

 private:
  struct Undo {
    std::string table;
    std::string key;
    PendingRow row;  // The row's earlier state; it has no changes if the row had not been written.
  };
  struct Savepoint {
    uint64_t serial;
    std::vector<Undo> undo;
  };

  // Returns the row that was there.
  PendingRow exchange(std::string_view table, std::string_view key, PendingRow row);

  Tables tables_;
  size_t bytes_ = 0;
  std::vector<Savepoint> savepoints_;
  uint64_t last_serial_ = 0;
};

}  // namespace tactus
