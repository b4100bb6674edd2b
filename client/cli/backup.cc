#include "client/cli/backup.h"

#include <fcntl.h>
#include <unistd.h>

#include <deque>
#include <future>

#include "client/cli/backup_file.h"
#include "client/cli/words.h"
#include "common/log.h"

namespace tactus::cli {
namespace {

// The name of a table that exists only while a restore runs. It keeps a half-restored database from
// being taken for a whole one, and two restores from running at once.
constexpr std::string_view kUnfinishedMark = "unfinished_restore";

constexpr int kBackupAttempts = 3;
constexpr size_t kLoadsInFlight = 4;  // So that several share each epoch's sync.

std::string describe(const BackupTotals& totals) {
  return fmt::format("{} row{} in {} table{}, as of epoch {}", totals.rows,
                     totals.rows == 1 ? "" : "s", totals.tables, totals.tables == 1 ? "" : "s",
                     totals.epoch);
}

// A line on a terminal that is rewritten in place.
class Progress {
 public:
  Progress() = default;
  Progress(const Progress&) = delete;
  ~Progress() { show(""); }

  void add_rows(uint64_t rows) {
    constexpr uint64_t kStep = 50'000;
    rows_ += rows;
    if (rows_ / kStep != (rows_ - rows) / kStep) show(fmt::format("{} rows", rows_));
  }

 private:
  void show(std::string_view text) const {
    if (terminal_) fmt::print(stderr, "\r\x1b[K{}", text);
  }

  const bool terminal_ = isatty(STDERR_FILENO) != 0;
  uint64_t rows_ = 0;
};

Result<void> refuse_unfinished(const std::vector<TableInfo>& tables) {
  for (const TableInfo& table : tables) {
    if (table.name != kUnfinishedMark) continue;
    return Error{ErrorCode::kInvalidArgument,
                 fmt::format("a restore into this cluster is running or was cut short; if it was "
                             "cut short, drop every table, {} too, and restore again",
                             quote(kUnfinishedMark))};
  }
  return {};
}

Result<BackupTotals> write_snapshot(Client& client, const std::string& path) {
  TACTUS_TRY_ASSIGN(BackupWriter writer, BackupWriter::create(path));
  TACTUS_TRY_ASSIGN(const Snapshot snapshot, client.snapshot());
  TACTUS_TRY_ASSIGN(const std::vector<TableInfo> tables, snapshot.tables());
  TACTUS_TRY(refuse_unfinished(tables));
  Progress progress;
  for (const TableInfo& table : tables) {
    Result<void> written = writer.begin_table(table.name, table.options);
    TACTUS_TRY(written);
    TACTUS_TRY(snapshot.walk(table.name, [&](std::string_view key, std::string_view value) {
      progress.add_rows(1);
      written = writer.add_row(key, value);
      return written.ok();
    }));
    TACTUS_TRY(written);
  }
  return writer.finish(snapshot.epoch());
}

// Writes runs of rows, each as one transaction, a few at a time.
class Loader {
 public:
  explicit Loader(Client& client) : client_(client) {}

  Result<void> load(const std::string& table, std::span<const BackupRow> rows) {
    TACTUS_TRY(wait_until_at_most(kLoadsInFlight - 1));
    std::vector<KeyValue> owned;
    owned.reserve(rows.size());
    for (const auto& [key, value] : rows) owned.push_back({std::string(key), std::string(value)});
    loads_.push_back(std::async(std::launch::async, [this, table, owned = std::move(owned)] {
      const auto put_all = [&](Transaction& txn) {
        for (const KeyValue& row : owned) txn.put(table, row.key, row.value);
        return Result<void>();
      };
      return client_.transact(put_all, {.isolation = Isolation::kReadCommitted});
    }));
    return {};
  }

  Result<void> wait_until_at_most(size_t in_flight) {
    while (loads_.size() > in_flight) {
      const Result<void> loaded = loads_.front().get();
      loads_.pop_front();
      TACTUS_TRY(loaded);
    }
    return {};
  }

 private:
  Client& client_;
  std::deque<std::future<Result<void>>> loads_;  // A future's destructor waits for its load.
};

Result<void> load_tables(Client& client, const FileDescriptor& file, const std::string& path,
                         std::vector<std::string>& made) {
  Loader loader(client);
  Progress progress;
  const auto table = [&](std::string_view name, const TableOptions& options) -> Result<void> {
    TACTUS_TRY(client.create_table(name, options));
    made.emplace_back(name);
    return {};
  };
  const auto rows = [&](std::span<const BackupRow> run) {
    progress.add_rows(run.size());
    return loader.load(made.back(), run);
  };
  TACTUS_TRY(read_backup(file, path, {table, rows}));
  return loader.wait_until_at_most(0);
}

Result<void> drop_tables(Client& client, std::vector<std::string> names) {
  for (; !names.empty(); names.pop_back()) TACTUS_TRY(client.drop_table(names.back()));
  return {};
}

Result<FileDescriptor> open_backup(const std::string& path) {
  FileDescriptor file(open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK));
  if (!file) return io_error("read", path);
  if (lseek(file.get(), 0, SEEK_CUR) >= 0) return file;
  return Error{ErrorCode::kIo, path + " is a pipe, and a backup is read twice; save it as a file"};
}

}  // namespace

Result<std::string> back_up(Client& client, const std::string& path) {
  for (int attempt = 1;; ++attempt) {
    TACTUS_TRY_ASSIGN(const ClusterStatus before, client.status());
    const Result<BackupTotals> totals = write_snapshot(client, path);
    if (totals.ok()) return fmt::format("Wrote {}, to {}.\n", describe(*totals), path);
    Error error = totals.error();
    if (error.code != ErrorCode::kTooOld || attempt == kBackupAttempts) return error;
    // A change of membership ends every snapshot, and then another try may well succeed.
    const Result<ClusterStatus> after = client.status();
    if (after.ok() && after->serving && after->view == before.view) {
      error.message += "; a backup must end within snapshot_max_age, so raise that setting";
      return error;
    }
    fmt::print(stderr, "starting again: {}\n", printable(error.message));
  }
}

Result<std::string> check_backup(const std::string& path) {
  TACTUS_TRY_ASSIGN(const FileDescriptor file, open_backup(path));
  TACTUS_TRY_ASSIGN(const BackupTotals totals, read_backup(file, path, {}));
  return fmt::format("{} is intact: {}.\n", path, describe(totals));
}

Result<std::string> restore(Client& client, const std::string& path) {
  TACTUS_TRY_ASSIGN(const FileDescriptor file, open_backup(path));
  TACTUS_TRY_ASSIGN(const BackupTotals totals, read_backup(file, path, {}));
  TACTUS_TRY_ASSIGN(const std::vector<TableInfo> present, client.tables());
  TACTUS_TRY(refuse_unfinished(present));
  if (!present.empty()) {
    return Error{ErrorCode::kInvalidArgument,
                 fmt::format("the cluster is not empty: it has the table {}; restore into a new "
                             "cluster, or drop every table first",
                             quote(present.front().name))};
  }
  TACTUS_TRY(client.create_table(kUnfinishedMark));
  std::vector<std::string> made = {std::string(kUnfinishedMark)};
  if (const Result<void> loaded = load_tables(client, file, path, made); !loaded.ok()) {
    const bool undone = drop_tables(client, made).ok();
    return Error{loaded.error().code,
                 loaded.error().message + (undone ? "; the cluster is empty again"
                                                  : "; drop every table before trying again")};
  }
  TACTUS_TRY(client.drop_table(kUnfinishedMark));
  return fmt::format("Restored {}.\n", describe(totals));
}

}  // namespace tactus::cli
