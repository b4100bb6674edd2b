// What a procedure may ask of its Context, on a node and in a sandbox.
//
// A check that fails calls `txn.stop(Error)`, which does not return.
#pragma once

#include <algorithm>
#include <exception>
#include <optional>
#include <string_view>

#include "common/decimal_text.h"
#include "common/log.h"
#include "tactus/procedure.h"

namespace tactus::input {

inline Error too_large(std::string_view what, size_t bytes, size_t limit) {
  return {ErrorCode::kTooLarge,
          fmt::format("{} has {} bytes; the limit is {}", what, bytes, limit)};
}

inline Error too_many_writes() {
  return {ErrorCode::kTooLarge,
          fmt::format("the transaction writes more than the limit of {} bytes; split it",
                      kMaxWriteBytes)};
}

inline Error unknown_table(std::string_view name) {
  return {ErrorCode::kNotFound, fmt::format("there is no table {}", quote(name))};
}

inline Error unknown_procedure(std::string_view name) {
  return {ErrorCode::kNotFound,
          fmt::format("there is no procedure {}; check the name, and that its plugin is loaded (on "
                      "a node, by the setting \"plugins\")",
                      quote(name))};
}

inline Error write_when_read_only(std::string_view key) {
  return {ErrorCode::kInvalidArgument, "a read-only transaction cannot write key " + quote(key)};
}

// The failure path of check_key(). It is out of line, since check_key() is inlined into every
// access.
[[noreturn, gnu::cold, gnu::noinline]] void stop_for_key(auto& txn, std::string_view key) {
  txn.stop(too_large("key " + quote(key), key.size(), kMaxKeyBytes));
}

[[gnu::always_inline]] inline void check_key(auto& txn, std::string_view key) {
  if (key.size() > kMaxKeyBytes) stop_for_key(txn, key);
}

[[gnu::always_inline]] inline void check_value(auto& txn, std::string_view key,
                                               std::string_view value) {
  if (value.size() <= kMaxValueBytes) return;
  txn.stop(too_large("the value for key " + quote(key), value.size(), kMaxValueBytes));
}

[[gnu::always_inline]] inline void check_result(auto& txn, std::string_view result) {
  if (result.size() <= kMaxResultBytes) return;
  txn.stop(too_large("the procedure's result", result.size(), kMaxResultBytes));
}

[[gnu::always_inline]] inline void check_bounds(auto& txn, const Range& range) {
  const size_t longest = std::max(range.from.size(), range.to.size());
  if (longest <= kMaxKeyBytes + 1) return;  // A bound may be the least key after the longest one.
  txn.stop(
      {ErrorCode::kTooLarge, fmt::format("a scan's bound has {} bytes; the limit for a key is {}",
                                         longest, kMaxKeyBytes)});
}

[[gnu::always_inline]] inline void check_ordered(auto& txn, const Table& table, IndexKind index) {
  if (index == IndexKind::kBtree) return;
  txn.stop({ErrorCode::kInvalidArgument,
            fmt::format("cannot scan table {}: it is a hash table; create it with a btree index",
                        quote(table.name()))});
}

// Checks that `count` bytes at `offset` lie within a value of `size` bytes.
[[gnu::always_inline]] inline void check_update(auto& txn, const Table& table, std::string_view key,
                                                size_t offset, size_t count, size_t size) {
  if (offset <= size && count <= size - offset) return;
  txn.stop(
      {ErrorCode::kInvalidArgument,
       fmt::format("cannot update {} bytes at offset {} of key {} in table {}: its value has {}",
                   count, offset, quote(key), quote(table.name()), size)});
}

// Checks that a transaction at this depth may open a nested one.
[[gnu::always_inline]] inline void check_nesting(auto& txn, size_t depth) {
  if (depth < kMaxNesting) return;
  txn.stop({ErrorCode::kTooLarge, fmt::format("transactions nest more than {} deep", kMaxNesting)});
}

[[gnu::always_inline]] inline DecimalText checked_sum(auto& txn, std::string_view key,
                                                      std::optional<std::string_view> value,
                                                      int64_t amount) {
  if (const auto sum = DecimalText::sum(value, amount)) return *sum;
  const std::string cause =
      DecimalText::sum(value, 0)
          ? "the sum does not fit 64 bits"
          : fmt::format("its value {} is not a decimal 64-bit integer", quote(*value));
  txn.stop({ErrorCode::kInvalidArgument,
            fmt::format("cannot add {} to key {}: {}", amount, quote(key), cause)});
}

struct NeverThrown {};

// Calls `run()`, and turns the procedure's own exceptions into aborts. Stopped and Cancelled are
// the types that the Context throws to end a run, so they pass through.
template <typename Stopped, typename Cancelled = NeverThrown>
Outcome guarded(Context& txn, const auto& run) {
  try {
    return run();
  } catch (const Stopped&) {
    throw;
  } catch (const Cancelled&) {
    throw;
  } catch (const std::exception& thrown) {
    return txn.abort(fmt::format("the procedure threw: {}", thrown.what()));
  } catch (...) {
    return txn.abort("the procedure threw something that is not a std::exception");
  }
}

}  // namespace tactus::input
