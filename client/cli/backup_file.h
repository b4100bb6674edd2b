// The format of a backup. docs/formats.md describes it byte by byte.
#pragma once

#include <cstdint>
#include <functional>
#include <span>
#include <string>
#include <string_view>
#include <utility>

#include "client/cli/host.h"
#include "common/bytes.h"
#include "tactus/table.h"

namespace tactus::cli {

struct BackupTotals {
  uint64_t epoch = 0;
  uint64_t tables = 0;
  uint64_t rows = 0;

  friend bool operator==(const BackupTotals&, const BackupTotals&) = default;
};

// Writes a backup. No file appears at the path until finish() succeeds.
class BackupWriter {
 public:
  static Result<BackupWriter> create(const std::string& path);

  Result<void> begin_table(std::string_view name, const TableOptions& options);
  Result<void> add_row(std::string_view key, std::string_view value);
  Result<BackupTotals> finish(uint64_t epoch);

 private:
  explicit BackupWriter(AtomicFile file) : file_(std::move(file)) {}

  Result<void> flush_rows();
  Result<void> write_block(uint8_t kind, std::string_view payload);

  AtomicFile file_;
  uint64_t checksum_ = 0;  // The checksum of the last block written.
  Buffer rows_;
  size_t rows_in_block_ = 0;
  BackupTotals totals_;
};

using BackupRow = std::pair<std::string_view, std::string_view>;

// Receives a backup's contents; either function may be empty. Rows belong to the table visited
// last, and each run of rows is small enough for one transaction.
struct BackupVisitor {
  std::function<Result<void>(std::string_view name, const TableOptions& options)> table;
  std::function<Result<void>(std::span<const BackupRow> rows)> rows;
};

// Reads an open file from its start; `path` is for messages. Fails with kCorrupt if a byte has been
// changed, added or lost, but by then it has visited the blocks before the damage.
Result<BackupTotals> read_backup(const FileDescriptor& file, const std::string& path,
                                 const BackupVisitor& visit);

}  // namespace tactus::cli
