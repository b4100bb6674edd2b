#include "server/durable/rocks_options.h"

#include <rocksdb/file_system.h>
#include <rocksdb/listener.h>
#include <rocksdb/table.h>

#include <array>
#include <cstdio>

#include "common/log.h"
#include "server/durable/wal_file.h"

namespace tactus::durable {
namespace {

using rocksdb::IODebugContext;
using rocksdb::IOOptions;
using rocksdb::IOStatus;

class WalWriter final : public rocksdb::FSWritableFile {
 public:
  explicit WalWriter(std::string path) : path_(std::move(path)) {}

  IOStatus create() { return status_of(file_.create(path_)); }

  using FSWritableFile::Append;
  IOStatus Append(const rocksdb::Slice& data, const IOOptions&, IODebugContext*) override {
    return status_of(file_.append(data.ToStringView()));
  }
  IOStatus Sync(const IOOptions&, IODebugContext*) override { return status_of(file_.sync()); }

  // Every write is synced. What a failed one left in the buffer must not be tried again.
  IOStatus Flush(const IOOptions&, IODebugContext*) override { return IOStatus::OK(); }
  IOStatus Close(const IOOptions&, IODebugContext*) override { return IOStatus::OK(); }

  uint64_t GetFileSize(const IOOptions&, IODebugContext*) override { return file_.size(); }

 private:
  IOStatus status_of(std::error_code error) const {
    return error ? IOStatus::IOError(path_, error.message()) : IOStatus::OK();
  }

  const std::string path_;
  WalFile file_;
};

class WalFileSystem final : public rocksdb::FileSystemWrapper {
 public:
  WalFileSystem() : FileSystemWrapper(FileSystem::Default()) {}

  const char* Name() const override { return "TactusWalFileSystem"; }

  IOStatus NewWritableFile(const std::string& path, const rocksdb::FileOptions& options,
                           std::unique_ptr<rocksdb::FSWritableFile>* file,
                           IODebugContext* debug) override {
    if (!path.ends_with(".log")) return target()->NewWritableFile(path, options, file, debug);
    auto wal = std::make_unique<WalWriter>(path);
    IOStatus status = wal->create();
    if (status.ok()) *file = std::move(wal);
    return status;
  }

  // Log fragments larger than RocksDB's buffer pass it by, which saves a copy.
  rocksdb::FileOptions OptimizeForLogWrite(const rocksdb::FileOptions& file_options,
                                           const rocksdb::DBOptions& db_options) const override {
    rocksdb::FileOptions options = target()->OptimizeForLogWrite(file_options, db_options);
    options.writable_file_max_buffer_size = 1024;
    return options;
  }
};

class FailureListener final : public rocksdb::EventListener {
 public:
  explicit FailureListener(FirstFailure& failure) : failure_(failure) {}

  void OnBackgroundError(rocksdb::BackgroundErrorReason, rocksdb::Status* status) override {
    failure_.note(*status);
  }
  void OnErrorRecoveryBegin(rocksdb::BackgroundErrorReason, rocksdb::Status,
                            bool* auto_recovery) override {
    *auto_recovery = false;
  }

 private:
  FirstFailure& failure_;
};

// Sends RocksDB's warnings to the daemon's log, in place of a file that only grows.
class WarningLogger final : public rocksdb::Logger {
 public:
  WarningLogger() : Logger(rocksdb::WARN_LEVEL) {}

  using Logger::Logv;
  void LogHeader(const char*, va_list) override {}
  void Logv(const char* format, va_list arguments) override {
    std::array<char, 512> line{};
    std::vsnprintf(line.data(), line.size(), format, arguments);
    log_debug("rocksdb: {}", line.data());
  }
};

rocksdb::Options plain_table_options() {
  rocksdb::BlockBasedTableOptions table;
  table.no_block_cache = true;
  table.checksum = rocksdb::kXXH3;
  table.format_version = 5;

  rocksdb::Options options;
  options.table_factory.reset(rocksdb::NewBlockBasedTableFactory(table));
  options.compression = rocksdb::kNoCompression;
  return options;
}

}  // namespace

std::unique_ptr<rocksdb::Env> make_env() {
  return rocksdb::NewCompositeEnv(std::make_shared<WalFileSystem>());
}

rocksdb::Options journal_options(rocksdb::Env& env, FirstFailure& failure) {
  rocksdb::Options options = plain_table_options();
  options.env = &env;
  options.info_log = std::make_shared<WarningLogger>();

  // The write-ahead log is the only copy of the log. RocksDB archives its files and, with this
  // lifetime, never deletes them.
  options.WAL_ttl_seconds = uint64_t{1} << 40;

  // A write that a power cut tore looks like damage to RocksDB, which would refuse to recover or
  // to list the file. So it skips what is unreadable, and the entries' numbers tell the two apart.
  options.wal_recovery_mode = rocksdb::WALRecoveryMode::kSkipAnyCorruptedRecords;
  options.paranoid_checks = false;

  options.max_bgerror_resume_count = 0;
  options.listeners.push_back(std::make_shared<FailureListener>(failure));

  // The tables hold one small key, so no limit that stalls writes is ever near.
  options.write_buffer_size = size_t{4} << 20;
  options.max_write_buffer_number = 16;
  options.level0_slowdown_writes_trigger = 1 << 20;
  options.level0_stop_writes_trigger = 1 << 20;
  options.max_manifest_file_size = size_t{1} << 20;
  options.allow_fallocate = false;
  options.max_file_opening_threads = 1;

  options.stats_dump_period_sec = 0;
  options.stats_persist_period_sec = 0;
  return options;
}

rocksdb::Options checkpoint_options() {
  rocksdb::Options options = plain_table_options();
  // Little is ever queued at the device, so a sync of the log does not wait behind a checkpoint.
  options.bytes_per_sync = size_t{1} << 20;
  options.strict_bytes_per_sync = true;
  options.allow_fallocate = false;
  return options;
}

}  // namespace tactus::durable
