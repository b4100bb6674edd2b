#include "client/interactive/write_buffer.h"

#include <algorithm>
#include <utility>

#include "common/decimal_text.h"
#include "common/log.h"
#include "tactus/limits.h"

namespace tactus {
namespace {

using wire::WriteKind;

bool is_replacement(WriteKind kind) {
  return kind != WriteKind::kAdd && kind != WriteKind::kUpdate;
}

size_t bytes_of(std::string_view key, const PendingRow& row) {
  size_t bytes = row.changes.empty() ? 0 : key.size();
  for (const BufferedChange& change : row.changes) {
    bytes += change.kind == WriteKind::kAdd ? sizeof change.amount : change.value.size();
  }
  return bytes;
}

Result<void> add_to(std::string_view key, int64_t amount, std::optional<std::string>& value) {
  const std::optional<DecimalText> sum = DecimalText::sum(value, amount);
  if (!sum) {
    return Error{ErrorCode::kInvalidArgument,
                 fmt::format("cannot add {} to key {}, which holds {}: the value and the sum must "
                             "be decimal 64-bit integers",
                             amount, quote(key), quote(*value))};
  }
  value = sum->view();
  return {};
}

Result<void> apply(std::string_view key, const BufferedChange& change,
                   std::optional<std::string>& value) {
  if (change.kind == WriteKind::kAdd) return add_to(key, change.amount, value);
  if (change.kind == WriteKind::kDelete) {
    value.reset();
  } else if (change.kind != WriteKind::kUpdate) {
    value = change.value;
  } else if (value) {
    if (change.offset > value->size() || change.value.size() > value->size() - change.offset) {
      return Error{ErrorCode::kInvalidArgument,
                   fmt::format("cannot update {} bytes at offset {} of key {}: its value has {}",
                               change.value.size(), change.offset, quote(key), value->size())};
    }
    value->replace(change.offset, change.value.size(), change.value);
  }
  return {};
}

// Folds `change` into `last` if one change can do the work of both.
bool absorb(BufferedChange& last, BufferedChange& change) {
  if (last.kind != change.kind) return false;
  if (change.kind == WriteKind::kAdd) {
    int64_t sum = 0;
    if (__builtin_add_overflow(last.amount, change.amount, &sum)) return false;
    last.amount = sum;
    return true;
  }
  if (last.offset != change.offset || last.value.size() > change.value.size()) return false;
  last.value = std::move(change.value);
  return true;
}

// The fewest changes that do what `earlier` and then `change` do.
Result<PendingRow> combine(std::string_view key, const PendingRow* earlier, BufferedChange change) {
  PendingRow row;
  if (earlier != nullptr && !earlier->replaces() && !is_replacement(change.kind)) {
    row.changes = earlier->changes;
    if (absorb(row.changes.back(), change)) return row;
  } else if (earlier != nullptr) {
    if (!is_replacement(change.kind)) {
      TACTUS_TRY_ASSIGN(std::optional<std::string> value, earlier->applied_to(key, std::nullopt));
      TACTUS_TRY(apply(key, change, value));
      change = {value ? WriteKind::kPut : WriteKind::kDelete, std::move(value).value_or("")};
    }
    // The combined write is an insert, which requires that no row is stored, only if the first
    // write to the row was one.
    if (change.kind != WriteKind::kDelete) {
      const bool inserted = earlier->changes.front().kind == WriteKind::kInsert;
      change.kind = inserted ? WriteKind::kInsert : WriteKind::kPut;
    }
  }
  row.changes.push_back(std::move(change));
  return row;
}

}  // namespace

bool PendingRow::replaces() const { return is_replacement(changes.front().kind); }

bool PendingRow::only_adds() const {
  return std::ranges::all_of(changes,
                             [](const BufferedChange& c) { return c.kind == WriteKind::kAdd; });
}

Result<std::optional<std::string>> PendingRow::applied_to(
    std::string_view key, std::optional<std::string_view> stored) const {
  std::optional<std::string> value(stored);
  for (const BufferedChange& change : changes) TACTUS_TRY(apply(key, change, value));
  return value;
}

Result<void> WriteBuffer::write(std::string_view table, std::string_view key,
                                BufferedChange change) {
  const PendingRow* const earlier = find(table, key);
  TACTUS_TRY_ASSIGN(PendingRow row, combine(key, earlier, std::move(change)));
  const size_t bytes = bytes_ + bytes_of(key, row) - (earlier ? bytes_of(key, *earlier) : 0);
  if (bytes > kMaxWriteBytes) {
    return Error{ErrorCode::kTooLarge,
                 fmt::format("the transaction would write {} bytes, and the limit is {}; split it",
                             bytes, kMaxWriteBytes)};
  }
  const uint64_t savepoint = savepoints_.empty() ? 0 : savepoints_.back().serial;
  row.saved_for = savepoint;
  PendingRow before = exchange(table, key, std::move(row));
  if (savepoint != 0 && before.saved_for != savepoint) {
    savepoints_.back().undo.push_back({std::string(table), std::string(key), std::move(before)});
  }
  return {};
}

PendingRow WriteBuffer::exchange(std::string_view table, std::string_view key, PendingRow row) {
  const auto rows = tables_.try_emplace(std::string(table)).first;
  const auto place = rows->second.try_emplace(std::string(key)).first;
  bytes_ = bytes_ + bytes_of(key, row) - bytes_of(key, place->second);
  std::swap(row, place->second);
  if (place->second.changes.empty()) rows->second.erase(place);
  if (rows->second.empty()) tables_.erase(rows);
  return row;
}

const WriteBuffer::Rows* WriteBuffer::rows_of(std::string_view table) const {
  const auto found = tables_.find(table);
  return found == tables_.end() ? nullptr : &found->second;
}

const PendingRow* WriteBuffer::find(std::string_view table, std::string_view key) const {
  const Rows* const rows = rows_of(table);
  if (rows == nullptr) return nullptr;
  const auto found = rows->find(key);
  return found == rows->end() ? nullptr : &found->second;
}

void WriteBuffer::push_savepoint() { savepoints_.push_back({.serial = ++last_serial_}); }

void WriteBuffer::pop_savepoint() {
  std::vector<Undo> undo = std::move(savepoints_.back().undo);
  savepoints_.pop_back();
  if (savepoints_.empty()) return;
  Savepoint& parent = savepoints_.back();
  for (Undo& entry : undo) {
    tables_.at(entry.table).at(entry.key).saved_for = parent.serial;
    if (entry.row.saved_for != parent.serial) parent.undo.push_back(std::move(entry));
  }
}

void WriteBuffer::roll_back_to_savepoint() {
  for (Undo& entry : savepoints_.back().undo)
    exchange(entry.table, entry.key, std::move(entry.row));
  savepoints_.pop_back();
}

}  // namespace tactus
