// One transaction of a Sandbox. It writes in place, and keeps what would undo each write.
#pragma once

#include <deque>
#include <functional>
#include <map>
#include <string>
#include <vector>

#include "server/procedure/procedure_registry.h"

namespace tactus {

struct SandboxTable {
  TableOptions options;
  std::map<std::string, std::string, std::less<>> rows;
};

using SandboxTables = std::map<std::string, SandboxTable, std::less<>>;

// Finds the procedure or job of that name. Fails if there is none, or if it is a built-in that
// needs a node.
Result<const Routine*> find_in_sandbox(const ProcedureRegistry& procedures, std::string_view name);

// The Context of a sandbox. tests/procedure/sandbox_test.cc checks that it behaves as a node's
// does.
class SandboxContext final : public Context {
 public:
  SandboxContext(SandboxTables& tables, const ProcedureRegistry& procedures, bool read_only)
      : tables_(tables), procedures_(procedures), read_only_(read_only) {}

  // Runs the transaction; call it only once. After an error the tables are as they were.
  Result<std::string> run(const std::function<Outcome()>& body);

  std::optional<std::string_view> get(const Table& table, std::string_view key) override;
  void get_many(std::span<Lookup> lookups) override;
  std::span<const Entry> scan(const Table& table, const Range& range) override;
  void put(const Table& table, std::string_view key, std::string_view value) override;
  bool insert(const Table& table, std::string_view key, std::string_view value) override;
  bool update(const Table& table, std::string_view key, size_t offset,
              std::string_view bytes) override;
  void erase(const Table& table, std::string_view key) override;
  void add(const Table& table, std::string_view key, int64_t amount) override;
  Outcome call(std::string_view procedure, Args args) override;
  void end_piece() override {}
  std::span<char> allocate(size_t size) override;
  Outcome commit(std::string_view result) override;

  // Ends the run with this error, by throwing through the procedure.
  [[noreturn]] void stop(Error error);

 private:
  struct Stopped {};

  using RowName = std::pair<SandboxTable*, std::string>;

  struct Undo {
    RowName row;
    std::optional<std::string> value;
    size_t charge;
  };

  Outcome run_nested(Outcome (*run)(const void*), const void* body) override;

  SandboxTable& table_named(const Table& table);
  SandboxTable& table_for(const Table& table, std::string_view key);
  void check_writable(std::string_view key);
  void write(const Table& table, std::string_view key, std::optional<std::string_view> value);
  Undo exchange(Undo next);
  void undo_to(size_t mark);
  std::string_view keep(std::string_view bytes);

  SandboxTables& tables_;
  const ProcedureRegistry& procedures_;
  const bool read_only_;
  size_t depth_ = 1;
  std::optional<Error> failure_;  // Stands even if the procedure catches the exception.
  std::vector<Undo> undo_;
  std::map<RowName, size_t> charges_;  // What each written row counts towards kMaxWriteBytes.
  size_t write_bytes_ = 0;
  std::deque<std::vector<char>> blocks_;
  std::deque<std::vector<Entry>> scans_;
};

}  // namespace tactus
