// How RocksDB is set up for a data folder. Only the two RocksDB source files include this.
#pragma once

#include <rocksdb/env.h>
#include <rocksdb/options.h>
#include <rocksdb/status.h>

#include <memory>
#include <mutex>

namespace tactus::durable {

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

// The host's file system, with write-ahead logs written by WalFile.
std::unique_ptr<rocksdb::Env> make_env();

// For the database that holds the journal. Both arguments must outlive it.
rocksdb::Options journal_options(rocksdb::Env& env, FirstFailure& failure);

// For the table files that hold checkpoints.
rocksdb::Options checkpoint_options();

}  // namespace tactus::durable
