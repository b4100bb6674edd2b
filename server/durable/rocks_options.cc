#include "server/durable/rocks_options.h"

#include <nmmintrin.h>
#include <rocksdb/file_system.h>
#include <rocksdb/listener.h>
#include <rocksdb/table.h>

#include <array>
#include <atomic>
#include <cstdio>
#include <cstring>
#include <filesystem>
#include <thread>

#include "common/clock.h"
#include "common/log.h"
#include "server/durable/data_folder.h"
#include "server/durable/direct_file.h"

namespace tactus::durable {
namespace {

namespace fs = std::filesystem;
using rocksdb::IODebugContext;
using rocksdb::IOOptions;
using rocksdb::IOStatus;

class DirectWriter : public rocksdb::FSWritableFile {
 public:
  DirectWriter(std::string path, std::atomic<uint64_t>& log_syncs)
      : path_(std::move(path)), log_syncs_(log_syncs) {}

  virtual IOStatus create() = 0;

  // Flushing does nothing, since all data that matters is synced. That also keeps what a failed
  // write left in the buffer from being written again.
  IOStatus Flush(const IOOptions&, IODebugContext*) override { return IOStatus::OK(); }
  IOStatus Close(const IOOptions&, IODebugContext*) override { return IOStatus::OK(); }

  uint64_t GetFileSize(const IOOptions&, IODebugContext*) override { return file_.size(); }

 protected:
  IOStatus status_of(std::error_code error) const {
    return error ? IOStatus::IOError(path_, error.message()) : IOStatus::OK();
  }

  const std::string path_;
  std::atomic<uint64_t>& log_syncs_;
  DirectFile file_;
};

// RocksDB cannot list its log files if one begins with a torn record. So an empty file holds the
// name until the first record is synced.
class LogWriter final : public DirectWriter {
 public:
  using DirectWriter::DirectWriter;
  using FSWritableFile::Append;

  IOStatus create() override { return status_of(DirectFile().create(path_)); }

  IOStatus Append(const rocksdb::Slice& data, const IOOptions&, IODebugContext*) override {
    if (file_.size() == 0) {
      if (const std::error_code error = file_.create(staging_path())) return status_of(error);
    }
    return status_of(file_.append(data.ToStringView()));
  }

  IOStatus Sync(const IOOptions&, IODebugContext*) override {
    const bool first = file_.size() != 0 && file_.unsynced_bytes() == file_.size();
    log_syncs_.fetch_add(1, std::memory_order_relaxed);
    std::error_code error = file_.sync();
    if (!error && first) fs::rename(staging_path(), path_, error);
    if (error || !first) return status_of(error);
    const Result<void> named = sync_path(fs::path(path_).parent_path());
    return named.ok() ? IOStatus::OK() : IOStatus::IOError(named.error().message);
  }

 private:
  std::string staging_path() const { return fs::path(path_).replace_filename("FIRST-RECORD"); }
};

// A sync of the log flushes the device's whole cache, so a checkpoint syncs often and leaves little
// there. While the log is in use, the checkpoint also leaves the device idle for half of the time.
class CheckpointWriter final : public DirectWriter {
 public:
  using DirectWriter::DirectWriter;
  using FSWritableFile::Append;

  IOStatus create() override { return status_of(file_.create(path_)); }

  IOStatus Append(const rocksdb::Slice& data, const IOOptions&, IODebugContext*) override {
    std::error_code error = file_.append(data.ToStringView());
    if (error || file_.unsynced_bytes() < kSyncBytes) return status_of(error);

    const Instant began = host_clock().now();
    error = file_.sync();
    if (const uint64_t syncs = log_syncs_.load(); std::exchange(seen_log_syncs_, syncs) != syncs) {
      std::this_thread::sleep_for(std::min<Duration>(host_clock().now() - began, kLongestPause));
    }
    return status_of(error);
  }

  // A table is read from its end, so it may not end in zeros.
  IOStatus Sync(const IOOptions&, IODebugContext*) override {
    return status_of(file_.sync_exact_size());
  }

 private:
  static constexpr uint64_t kSyncBytes = uint64_t{512} << 10;
  static constexpr std::chrono::milliseconds kLongestPause{10};

  uint64_t seen_log_syncs_ = 0;
};

class DirectFileSystem final : public rocksdb::FileSystemWrapper {
 public:
  DirectFileSystem() : FileSystemWrapper(FileSystem::Default()) {}

  const char* Name() const override { return "TactusDirectFileSystem"; }

  IOStatus NewWritableFile(const std::string& path, const rocksdb::FileOptions& options,
                           std::unique_ptr<rocksdb::FSWritableFile>* file,
                           IODebugContext* debug) override {
    std::unique_ptr<DirectWriter> writer;
    if (path.ends_with(kLogExtension)) {
      writer = std::make_unique<LogWriter>(path, log_syncs_);
    } else if (path.ends_with(kCheckpointExtension)) {
      writer = std::make_unique<CheckpointWriter>(path, log_syncs_);
    } else {
      return target()->NewWritableFile(path, options, file, debug);
    }
    IOStatus status = writer->create();
    if (status.ok()) *file = std::move(writer);
    return status;
  }

  rocksdb::FileOptions OptimizeForLogWrite(const rocksdb::FileOptions& file_options,
                                           const rocksdb::DBOptions& db_options) const override {
    rocksdb::FileOptions options = target()->OptimizeForLogWrite(file_options, db_options);
    options.writable_file_max_buffer_size = kBypassedBufferBytes;
    return options;
  }

 private:
  std::atomic<uint64_t> log_syncs_ = 0;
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

// Sends RocksDB's warnings to the daemon's debug log, in place of a file that only grows.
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

rocksdb::Options plain_table_options(rocksdb::Env& env) {
  rocksdb::BlockBasedTableOptions table;
  table.no_block_cache = true;
  table.checksum = rocksdb::kXXH3;
  table.format_version = 5;

  rocksdb::Options options;
  options.env = &env;
  options.table_factory.reset(rocksdb::NewBlockBasedTableFactory(table));
  options.compression = rocksdb::kNoCompression;
  return options;
}

}  // namespace

std::unique_ptr<rocksdb::Env> make_env() {
  return rocksdb::NewCompositeEnv(std::make_shared<DirectFileSystem>());
}

rocksdb::Options journal_options(rocksdb::Env& env, FirstFailure& failure) {
  rocksdb::Options options = plain_table_options(env);
  options.info_log = std::make_shared<WarningLogger>();

  // The write-ahead log is the only copy of the log. RocksDB archives its files and, with this
  // lifetime, never deletes them.
  options.WAL_ttl_seconds = uint64_t{1} << 40;

  // A write that a power cut tore looks like damage to RocksDB, which would refuse to recover. So
  // RocksDB is told to skip unreadable records, and RocksDisk tells a torn end from damage by the
  // numbers of the entries that remain.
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

rocksdb::Options checkpoint_options(rocksdb::Env& env) { return plain_table_options(env); }

}  // namespace tactus::durable

// Debian builds RocksDB without SSE 4.2, and its CRC-32C in software is then over half of what the
// log costs. The dynamic linker prefers this definition, which gives the same values. Where RocksDB
// is linked statically, or names the function otherwise, it keeps its own.
namespace rocksdb::crc32c {

[[gnu::weak, gnu::visibility("default")]] uint32_t Extend(uint32_t crc, const char* data,
                                                          size_t size) {
  uint64_t state = ~crc;
  for (; size >= sizeof(uint64_t); data += sizeof(uint64_t), size -= sizeof(uint64_t)) {
    uint64_t word = 0;
    std::memcpy(&word, data, sizeof word);
    state = _mm_crc32_u64(state, word);
  }
  crc = static_cast<uint32_t>(state);
  for (; size > 0; ++data, --size) crc = _mm_crc32_u8(crc, static_cast<uint8_t>(*data));
  return ~crc;
}

}  // namespace rocksdb::crc32c
