// What a stored procedure is written against. A plugin needs this header and no library.
//
//   tactus::Outcome greet(tactus::Context& txn, tactus::Args args) {
//     if (args.size() != 1) return txn.abort("usage: greet NAME");
//     txn.put("greeted", args[0], "yes");
//     return txn.commit("hello");
//   }
//   TACTUS_PLUGIN(registry) { registry.add_procedure("greet", greet); }
#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <type_traits>

#include "tactus/job.h"
#include "tactus/limits.h"
#include "tactus/result.h"
#include "tactus/table.h"

namespace tactus {

using Args = std::span<const std::string_view>;

// A procedure's result, from Context::commit(), or the reason why it wrote nothing.
using Outcome = Result<std::string_view>;

struct Entry {
  std::string_view key;
  std::string_view value;
};

// A running transaction. It copies what it is given, and what it returns stays valid and unchanged
// until the procedure ends. It sees its own writes.
//
// A procedure may be run several times for one call, and a run that will not commit may see rows
// that never existed together; so it has no effect except through its Context. Bad input, such as
// an unknown table or an oversized key, ends the transaction with its error by throwing through the
// procedure. An exception of the procedure's own ends it with ErrorCode::kAborted.
class Context {
 public:
  virtual std::optional<std::string_view> get(const Table& table, std::string_view key) = 0;

  // As get() for each, with their cache misses and round trips overlapped.
  virtual void get_many(std::span<Lookup> lookups) = 0;

  // Returns the rows of a range; the table must be a B+tree. It reads every partition, unless the
  // table is partitioned by prefix and the range lies within one prefix, or is copied everywhere.
  virtual std::span<const Entry> scan(const Table& table, const Range& range) = 0;

  virtual void put(const Table& table, std::string_view key, std::string_view value) = 0;

  // As put(), but does nothing and returns false if the key exists.
  virtual bool insert(const Table& table, std::string_view key, std::string_view value) = 0;

  // Overwrites part of a value, which must reach that far. Returns false if the key is absent.
  virtual bool update(const Table& table, std::string_view key, size_t offset,
                      std::string_view bytes) = 0;

  virtual void erase(const Table& table, std::string_view key) = 0;

  // Adds to a decimal 64-bit integer; absent counts as 0. Unless the transaction also reads the
  // row, the sum is taken under the row's lock, so concurrent additions do not invalidate it.
  virtual void add(const Table& table, std::string_view key, int64_t amount) = 0;

  // Runs a procedure as a nested transaction: if it aborts or throws, only its own writes are
  // undone; if it commits, they stand or fall with this transaction.
  virtual Outcome call(std::string_view procedure, Args args) = 0;

  // As call(), for `Outcome body()`.
  template <typename Body>
  Outcome nested(Body&& body) {
    using Callable = std::remove_reference_t<Body>;
    return run_nested(
        [](const void* erased) -> Outcome {
          return (*const_cast<Callable*>(static_cast<const Callable*>(erased)))();
        },
        &body);
  }

  // Ends a piece of a procedure that is too large for one hardware region. The transaction stays
  // one: the rows of finished pieces stay locked until it commits. Only DrTM acts on it.
  virtual void end_piece() = 0;

  // Returns memory that lasts until the procedure ends, aligned to 8 bytes. It comes from the
  // transaction's own scratch space, which is cheaper than the heap.
  virtual std::span<char> allocate(size_t size) = 0;

  // A procedure ends by returning the result of commit() or of abort().
  virtual Outcome commit(std::string_view result = {}) = 0;
  static Outcome abort(std::string_view reason) {
    return Error{ErrorCode::kAborted, std::string(reason)};
  }

 protected:
  ~Context() = default;

  virtual Outcome run_nested(Outcome (*run)(const void*), const void* body) = 0;
};

// ProcedureOptions::declare tells this object which rows a call is going to use.
class Declaration {
 public:
  virtual void reads(const Table& table, std::string_view key) = 0;
  virtual void writes(const Table& table, std::string_view key) = 0;

 protected:
  ~Declaration() = default;
};

enum class ProcedureIsolation : uint8_t {
  kSerializable,
  // Reads a committed snapshot, and conflicts only if a row that it writes has changed since.
  kSnapshot,
  // Reads a committed snapshot and may not write. Strictly serializable; never conflicts, never
  // holds up a writer, and reads local backups.
  kReadOnly,
  // Serializable. Under two-phase locking it first takes every partition exclusively, so it waits
  // for all other transactions and they for it. Other protocols treat it as kSerializable.
  kAlone,
};

struct ProcedureOptions {
  ProcedureIsolation isolation = ProcedureIsolation::kSerializable;
  // Names the rows that a call will use, so that they are fetched together before it runs. It is a
  // hint, and may name too few rows or too many. Two-phase locking locks the named rows at that
  // point, in order, so a call that uses no others never loses a conflict.
  void (*declare)(Declaration& rows, Args args) = nullptr;
};

using ProcedureBody = Outcome (*)(Context& txn, Args args);

class Registry {
 public:
  virtual void add_procedure(std::string_view name, ProcedureBody body,
                             const ProcedureOptions& options = {}) = 0;
  virtual void add_job(std::string_view name, JobFactory factory) = 0;

 protected:
  ~Registry() = default;
};

// Changes whenever a plugin built against an older header could no longer run.
inline constexpr uint32_t kPluginAbi = 1;

}  // namespace tactus

// Begins the function that registers a plugin's procedures. One per plugin.
// NOLINTBEGIN(bugprone-macro-parentheses): `registry` is a parameter's name.
#define TACTUS_PLUGIN(registry)                                            \
  extern "C" [[gnu::visibility("default")]] uint32_t tactus_plugin_abi() { \
    return ::tactus::kPluginAbi;                                           \
  }                                                                        \
  extern "C" [[gnu::visibility("default")]] void tactus_plugin_register(   \
      ::tactus::Registry& registry)
// NOLINTEND(bugprone-macro-parentheses)
