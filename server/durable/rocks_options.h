// How RocksDB is set up for a data folder. Only the two RocksDB source files include this.
#pragma once

#include <rocksdb/env.h>
#include <rocksdb/options.h>
#include <rocksdb/status.h>

#include <memory>
#include <mutex>
#include <string_view>

namespace tactus::durable {

inline constexpr std::string_view kLogExtension = ".log";  // RocksDB's choice.
inline constexpr std::string_view kCheckpointExtension = ".checkpoint";

// The size of RocksDB's own write buffer. It is small so that most writes bypass it, which saves a
// copy.
inline constexpr size_t kBypassedBufferBytes = 1024;

// The first failure of any write, whether a caller's or RocksDB's own. Any thread.
class FirstFailure {
 public:
  // Returns `status`.
  rocksdb::Status note(const rocksdb::Status& status) {
    if (!status.ok()) {
      const std::lock_guard lock(mutex_);
      if (first_.ok()) first_ = status;
    }
    return status;
  }

  rocksdb::Status get() const {
    const std::lock_guard lock(mutex_);
    return first_;
  }

 private:
  mutable std::mutex mutex_;
  rocksdb::Status first_;
};

// The host's file system, with the log and checkpoints written by DirectFile.
std::unique_ptr<rocksdb::Env> make_env();

// For the database that holds the journal. Both arguments must outlive it.
rocksdb::Options journal_options(rocksdb::Env& env, FirstFailure& failure);

// For the table files that hold checkpoints.
rocksdb::Options checkpoint_options(rocksdb::Env& env);

}  // namespace tactus::durable
