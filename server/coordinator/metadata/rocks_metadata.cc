#include "server/coordinator/metadata/rocks_metadata.h"

#include <rocksdb/db.h>

#include <filesystem>
#include <utility>

#include "common/bytes.h"
#include "common/log.h"

namespace tactus {
namespace {

constexpr std::string_view kTermKey = "term";
constexpr std::string_view kRecordKey = "record";

rocksdb::Options small_and_strict() {
  rocksdb::Options options;
  options.create_if_missing = true;
  // The default would drop everything after damage in the log, and so go back to an old record.
  options.wal_recovery_mode = rocksdb::WALRecoveryMode::kTolerateCorruptedTailRecords;
  options.write_buffer_size = 1 << 20;
  options.allow_fallocate = false;
  options.keep_log_file_num = 2;
  options.max_file_opening_threads = 1;
  options.stats_dump_period_sec = 0;
  options.stats_persist_period_sec = 0;
  return options;
}

class RocksMetadata final : public MetadataStore {
 public:
  RocksMetadata(std::string folder, CoordinatorPresence self)
      : folder_(std::move(folder)), self_(std::move(self)) {}

  // Reopening also moves what a failed sync left in doubt to a new, synced file.
  Result<void> begin_term() {
    db_.reset();
    rocksdb::DB* opened = nullptr;
    TACTUS_TRY(check(rocksdb::DB::Open(small_and_strict(), folder_, &opened), "open"));
    db_.reset(opened);
    TACTUS_TRY_ASSIGN(const std::string stored, get(kTermKey));
    const uint64_t term = Reader(stored).fixed<uint64_t>() + 1;
    Buffer encoded;
    encoded.put_fixed(term);
    TACTUS_TRY(put(kTermKey, encoded.view()));
    term_ = term;
    return {};
  }

  uint64_t term() override {
    if (term_ != 0) return term_;
    const Result<void> begun = begin_term();
    if (!begun.ok() && !complained_) log_error("{}", begun.error().message);
    complained_ = !begun.ok();
    return term_;
  }

  Result<std::string> load() override {
    TACTUS_TRY(check_term(term_));
    return get(kRecordKey);
  }

  Result<void> save(uint64_t term, std::string_view record) override {
    TACTUS_TRY(check_term(term));
    return put(kRecordKey, record);
  }

  void resign() override { term_ = 0; }

  std::vector<CoordinatorPresence> coordinators() override {
    return {{self_.address, self_.pid, term_ != 0}};
  }

 private:
  Result<void> check_term(uint64_t term) const {
    if (term != 0 && term == term_) return {};
    return Error{ErrorCode::kUnavailable, fmt::format("term {} has ended", term)};
  }

  Result<void> check(const rocksdb::Status& status, std::string_view action) const {
    if (status.ok()) return {};
    const std::string cause = status.ToString();
    std::string_view mend = "check its disk's space and health, and its permissions";
    if (status.IsCorruption()) mend = "it is damaged";
    if (cause.find("/LOCK: ") != std::string::npos && cause.find("While open") == cause.npos) {
      mend = "it is in use; stop the other coordinator";
    }
    return Error{status.IsCorruption() ? ErrorCode::kCorrupt : ErrorCode::kIo,
                 fmt::format("cannot {} the coordinator's data folder {} ({}): {}", action,
                             quote(folder_), cause, mend)};
  }

  Result<std::string> get(std::string_view key) {
    std::string value;
    const rocksdb::Status status = db_->Get({}, key, &value);
    if (!status.IsNotFound()) TACTUS_TRY(check(status, "read"));
    return value;
  }

  Result<void> put(std::string_view key, std::string_view value) {
    rocksdb::WriteOptions synced;
    synced.sync = true;
    return check(db_->Put(synced, key, value), "write to");
  }

  const std::string folder_;
  const CoordinatorPresence self_;
  std::unique_ptr<rocksdb::DB> db_;
  uint64_t term_ = 0;
  bool complained_ = false;
};

}  // namespace

Result<std::unique_ptr<MetadataStore>> open_rocks_metadata(const std::string& folder,
                                                           CoordinatorPresence self) {
  std::error_code failure;
  std::filesystem::create_directories(folder, failure);
  if (failure) {
    return Error{ErrorCode::kIo,
                 fmt::format("cannot make the coordinator's data folder {}: {}; check `data_dir`",
                             quote(folder), failure.message())};
  }
  auto store = std::make_unique<RocksMetadata>(folder, std::move(self));
  TACTUS_TRY(store->begin_term());
  return store;
}

}  // namespace tactus
