// Interactive transactions: reads from a committed snapshot, writes buffered until the commit.
#pragma once

#include <chrono>
#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <type_traits>
#include <vector>

#include "tactus/failure.h"
#include "tactus/limits.h"
#include "tactus/result.h"
#include "tactus/table.h"

namespace tactus {

class Caller;

// docs/guarantees.md lists the anomalies that each level prevents.
enum class Isolation : uint8_t {
  kSerializable,     // Strict. The commit validates the rows and ranges read.
  kSnapshot,         // The commit validates the rows written.
  kRepeatableRead,   // The commit validates the rows read.
  kReadCommitted,    // Nothing is validated, and each read sees the latest commits.
  kReadUncommitted,  // Runs as kReadCommitted.
};

// "serializable", "snapshot", "repeatable-read", "read-committed" or "read-uncommitted".
std::string_view name_of(Isolation level);
Result<Isolation> parse_isolation(std::string_view name);

// Whether nothing happened, and running the whole transaction again may succeed.
constexpr bool is_retryable(ErrorCode code) {
  return code == ErrorCode::kConflict || code == ErrorCode::kTooOld ||
         code == ErrorCode::kUnavailable;
}

struct TransactionOptions {
  Isolation isolation = Isolation::kSerializable;
  // In place of ClientOptions::timeout: for each request, and for Client::transact()'s retries.
  std::optional<std::chrono::nanoseconds> timeout;
};

struct KeyValue {
  std::string key;
  std::string value;

  friend bool operator==(const KeyValue&, const KeyValue&) = default;
};

// Takes rows, whose bytes last only for the call. Returns false to stop.
using RowVisitor = std::function<bool(std::string_view key, std::string_view value)>;

// For one thread at a time. It sees its own writes, holds no lock, and is rolled back if it is
// destroyed while open.
//
// Reads and writes throw a Failure; see attempt(). One that is_retryable() ends the transaction at
// every depth. After any other, that operation did nothing and the transaction goes on.
class Transaction {
 public:
  // Applications use Client::begin() or Client::transact().
  static Result<Transaction> begin(Caller& caller, const TransactionOptions& options);

  Transaction(Transaction&& other) noexcept;
  Transaction& operator=(Transaction&& other) noexcept;
  ~Transaction();

  std::optional<std::string> get(const Table& table, std::string_view key);

  // As get() for each, in one round trip. The values last as long as this object.
  void get_many(std::span<Lookup> lookups);

  // Reads a range; the table must be a B+tree. A range of any size is fetched in pages, all from
  // one snapshot. The form with a visitor holds one page at a time, and the visitor must not write
  // to the table.
  std::vector<KeyValue> scan(const Table& table, const Range& range);
  void scan(const Table& table, const Range& range, const RowVisitor& visit);

  void put(const Table& table, std::string_view key, std::string_view value);

  // As put(), but does nothing and returns false if the key exists.
  bool insert(const Table& table, std::string_view key, std::string_view value);

  // Overwrites part of a value, which must reach that far. Returns false if the key is absent.
  bool update(const Table& table, std::string_view key, size_t offset, std::string_view bytes);

  void erase(const Table& table, std::string_view key);

  // Adds to a decimal 64-bit integer; absent counts as 0. The sum is taken at the commit, so
  // concurrent additions do not conflict unless the transaction also reads the row.
  void add(const Table& table, std::string_view key, int64_t amount);

  // Opens a nested transaction, which the next commit(), abort() or rollback() ends.
  Result<void> begin_nested();

  // Ends the innermost transaction, even if it fails. A nested one's writes then stand or fall with
  // its parent's; the outermost's are durable once this returns.
  Result<void> commit();

  // Ends the innermost transaction, if there is one, and undoes only its own writes.
  void rollback();

  // As rollback(), and returns ErrorCode::kAborted with the reason, for a body to return.
  Result<void> abort(std::string_view reason);

  // Runs `body()`, which returns a Result, as a nested transaction. If the body does not end it, it
  // commits when the Result is ok and rolls back otherwise.
  template <typename Body>
  std::invoke_result_t<Body&> nested(Body&& body) {
    TACTUS_TRY(begin_nested());
    return run_innermost(body);
  }

  // As nested(), for the innermost transaction that is already open.
  template <typename Body>
  std::invoke_result_t<Body&> run_innermost(Body&& body) {
    const size_t level = depth();
    try {
      std::invoke_result_t<Body&> result = body();
      TACTUS_TRY(end_level(level, result.ok()));
      return result;
    } catch (const Failure& failure) {
      TACTUS_TRY(end_level(level, false));
      return failure.error();
    } catch (...) {
      while (depth() >= level && depth() > 0) rollback();
      throw;
    }
  }

  // How many transactions are open, counting the outermost: zero once it has ended.
  size_t depth() const;

  // After a commit: the epoch that it took effect in, or that it read if it wrote nothing.
  uint64_t epoch() const;

 private:
  class State;

  explicit Transaction(std::unique_ptr<State> state);

  // Commits, or without `keep` rolls back, the transactions that are open at depth `level` or
  // deeper. Fails if the whole transaction has failed.
  Result<void> end_level(size_t level, bool keep);

  std::unique_ptr<State> state_;
};

}  // namespace tactus
