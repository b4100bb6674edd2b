// An entry is one write batch. Its head is the value of the only key, so its number is RocksDB's
// sequence number; its pieces are log data, which stays in the write-ahead log and reaches no
// table. A checkpoint is a table file beside the database.
#include "server/durable/rocks_disk.h"

#include <rocksdb/db.h>
#include <rocksdb/sst_file_reader.h>
#include <rocksdb/sst_file_writer.h>

#include <atomic>
#include <charconv>
#include <filesystem>
#include <vector>

#include "common/log.h"
#include "server/durable/data_folder.h"
#include "server/durable/format.h"
#include "server/durable/rocks_options.h"

namespace tactus {
namespace {

namespace fs = std::filesystem;
using durable::damaged;
using rocksdb::Status;

constexpr std::string_view kHeadKey = "head";

// A restart replays one file of the log, and space is freed a file at a time.
constexpr uint64_t kLogFileBytes = uint64_t{64} << 20;
constexpr size_t kKeptBatchBytes = size_t{2} << 20;
constexpr size_t kBatchOverheadBytes = 64;  // Its header, and the key and sizes of the head.

std::string chunk_key(uint64_t number) { return fmt::format("{:016x}", number); }

// The files in `folder` whose names end in `extension`. A missing folder has none.
std::vector<fs::path> files_in(const fs::path& folder, std::string_view extension) {
  std::vector<fs::path> files;
  std::error_code cause;
  for (fs::directory_iterator it(folder, cause), end; !cause && it != end; it.increment(cause)) {
    if (it->path().extension() == extension) files.push_back(it->path());
  }
  return files;
}

// The number in a name such as 000012.log.
uint64_t number_of(const fs::path& file) {
  const std::string name = file.filename();
  uint64_t number = UINT64_MAX;
  std::from_chars(name.data(), name.data() + name.size(), number);
  return number;
}

struct PieceCollector final : rocksdb::WriteBatch::Handler {
  void LogData(const rocksdb::Slice& piece) override { pieces.push_back(piece.ToStringView()); }

  std::vector<std::string_view> pieces;
};

class RocksDisk final : public Disk {
 public:
  explicit RocksDisk(durable::DataFolder folder) : folder_(std::move(folder)) {}

  Result<void> open() {
    // A killed process may have left a whole entry that it never synced.
    for (const fs::path& file : files_in(folder_.log_path(), durable::kLogExtension)) {
      TACTUS_TRY(durable::sync_path(file));
    }
    TACTUS_TRY(durable::sync_path(folder_.log_path()));
    rocksdb::Options options = durable::journal_options(*env_, failure_);
    options.create_if_missing = folder_.synced_entry() == 0;
    rocksdb::DB* db = nullptr;
    TACTUS_TRY(check_read(rocksdb::DB::Open(options, folder_.log_path(), &db), "the log"));
    db_.reset(db);

    const uint64_t last = db_->GetLatestSequenceNumber();
    if (last < folder_.synced_entry()) {
      return damaged(name(), fmt::format("the log ends at entry {}, but it once reached entry {}",
                                         last, folder_.synced_entry()));
    }
    return folder_.set_synced_entry(last);
  }

  std::string name() const override { return folder_.path(); }

  Result<LastEntry> last_entry() const override {
    LastEntry last{.number = db_->GetLatestSequenceNumber()};
    if (last.number != 0) TACTUS_TRY(check_read(db_->Get({}, kHeadKey, &last.head), "the head"));
    return last;
  }

  Result<void> append_entry(std::string_view head, Pieces pieces) override {
    TACTUS_TRY(check_write(failure_.get()));
    if (log_file_bytes_ >= kLogFileBytes) TACTUS_TRY(start_log_file(/*wait=*/false));

    // A batch that grew by doubling would hold its bytes twice while it was copied.
    size_t bytes = head.size() + kBatchOverheadBytes;
    for (const std::string_view piece : pieces) bytes += piece.size() + kMaxVarintBytes;
    if (bytes > kKeptBatchBytes) batch_ = rocksdb::WriteBatch(bytes);
    batch_.Clear();
    TACTUS_TRY(check_write(batch_.Put(kHeadKey, head)));
    for (const std::string_view piece : pieces) TACTUS_TRY(check_write(batch_.PutLogData(piece)));
    rocksdb::WriteOptions synced;
    synced.sync = true;
    TACTUS_TRY(check_write(db_->Write(synced, &batch_)));
    log_file_bytes_ += batch_.GetDataSize();
    if (bytes > kKeptBatchBytes) batch_ = rocksdb::WriteBatch();

    TACTUS_TRY(folder_.set_synced_entry(db_->GetLatestSequenceNumber()));
    if (pieces.empty()) return folder_.sync_marker();  // Rare, and no client waits for it.
    return {};
  }

  Result<void> read_entries(uint64_t first, uint64_t last,
                            const EntryVisitor& visit) const override {
    std::unique_ptr<rocksdb::TransactionLogIterator> batches;
    PieceCollector collector;
    for (uint64_t number = first; number <= last; ++number) {
      if (number == first) {
        TACTUS_TRY(check_read(db_->GetUpdatesSince(first, &batches), "the log"));
      } else {
        batches->Next();
      }
      if (batches->status().IsIOError()) return check_read(batches->status(), "the log");
      const auto entry = batches->Valid() ? batches->GetBatch() : rocksdb::BatchResult();
      if (entry.sequence != number) {
        return damaged(name(), fmt::format("entry {} of the log is unreadable or missing", number));
      }
      collector.pieces.clear();
      TACTUS_TRY(check_read(entry.writeBatchPtr->Iterate(&collector), "the log"));
      TACTUS_TRY(visit(number, collector.pieces));
    }
    return {};
  }

  Result<void> drop_entries_before(uint64_t number) override {
    // Only archived files may go, and a file is archived once the head in it has been flushed.
    TACTUS_TRY(start_log_file(/*wait=*/true));
    TACTUS_TRY(check_write(db_->EnableFileDeletions()));  // Archives now rather than soon.
    const std::vector<fs::path> archived =
        files_in(folder_.log_path() + "/archive", durable::kLogExtension);

    rocksdb::VectorLogPtr files;
    TACTUS_TRY(check_write(db_->GetSortedWalFiles(files)));
    uint64_t first_needed = number > db_->GetLatestSequenceNumber() ? UINT64_MAX : 0;
    for (const auto& file : files) {
      if (file->StartSequence() <= number) first_needed = std::max(first_needed, file->LogNumber());
    }
    for (const fs::path& file : archived) {
      if (number_of(file) >= first_needed) continue;
      TACTUS_TRY(check_write(db_->DeleteFile("/archive/" + file.filename().string())));
    }
    return {};
  }

  Result<void> begin_file(uint64_t id) override {
    TACTUS_TRY(abandon_file());
    rocksdb::EnvOptions file_options;
    file_options.writable_file_max_buffer_size = durable::kBypassedBufferBytes;
    writer_ = std::make_unique<rocksdb::SstFileWriter>(file_options, table_options_);
    writer_path_ = path_of(id);
    writer_chunks_ = 0;
    return check_write(writer_->Open(writer_path_));
  }

  Result<void> append_chunk(std::string_view chunk) override {
    return check_write(writer_->Put(chunk_key(writer_chunks_++), chunk));
  }

  Result<void> finish_file() override {
    TACTUS_TRY(check_write(std::exchange(writer_, nullptr)->Finish()));
    return durable::sync_path(folder_.checkpoints_path());
  }

  Result<void> read_chunks(uint64_t id, uint64_t first, uint64_t step, uint64_t end,
                           const ChunkVisitor& visit) const override {
    rocksdb::SstFileReader reader(table_options_);
    TACTUS_TRY(check_read(reader.Open(path_of(id)), "the checkpoint"));
    const std::unique_ptr<rocksdb::Iterator> chunks(reader.NewIterator({}));
    for (uint64_t number = first; number < end; number += step) {
      const std::string key = chunk_key(number);
      chunks->Seek(key);
      TACTUS_TRY(check_read(chunks->status(), "the checkpoint"));
      if (!chunks->Valid() || chunks->key() != key) {
        return damaged(name(), fmt::format("chunk {} of the checkpoint is missing", number));
      }
      TACTUS_TRY(visit(number, chunks->value().ToStringView()));
    }
    return {};
  }

  Result<void> drop_files_except(uint64_t id) override {
    TACTUS_TRY(abandon_file());
    for (const fs::path& file :
         files_in(folder_.checkpoints_path(), durable::kCheckpointExtension)) {
      if (number_of(file) != id) TACTUS_TRY(check_write(env_->DeleteFile(file)));
    }
    return {};
  }

  Result<std::string> load_note() const override { return folder_.load_note(); }
  Result<void> save_note(std::string_view note) override { return folder_.save_note(note); }

  Result<void> probe() override {
    TACTUS_TRY(folder_.set_synced_entry(folder_.synced_entry()));
    return folder_.sync_marker();
  }

 private:
  std::string path_of(uint64_t id) const {
    return fmt::format("{}/{:06}{}", folder_.checkpoints_path(), id, durable::kCheckpointExtension);
  }

  Result<void> start_log_file(bool wait) {
    log_file_bytes_ = 0;
    rocksdb::FlushOptions flush;
    flush.wait = wait;
    flush.allow_write_stall = true;  // Do not wait for earlier flushes first.
    return check_write(db_->Flush(flush));
  }

  Result<void> abandon_file() {
    if (!std::exchange(writer_, nullptr)) return {};
    return check_write(env_->DeleteFile(writer_path_));
  }

  Result<void> check_write(const Status& status) {
    if (failure_.note(status).ok()) return {};
    if (status.IsCorruption()) return damaged(name(), status.ToString());
    return Error{ErrorCode::kIo,
                 fmt::format("cannot write to data folder {}: {}; free space or mend the disk, "
                             "then restart the node",
                             name(), status.ToString())};
  }

  // A missing file or bad contents is damage, kCorrupt. Any other failure of a system call may be
  // temporary, and must not cause the folder to be set aside.
  Result<void> check_read(const Status& status, std::string_view what) const {
    if (status.ok()) return {};
    if (!status.IsIOError() || status.IsPathNotFound()) {
      return damaged(name(), fmt::format("{} is unreadable ({})", what, status.ToString()));
    }
    return Error{ErrorCode::kIo,
                 fmt::format("cannot use {} in data folder {}: {}; check the disk, its free space "
                             "and the folder's permissions",
                             what, name(), status.ToString())};
  }

  durable::DataFolder folder_;
  durable::FirstFailure failure_;
  const std::unique_ptr<rocksdb::Env> env_ = durable::make_env();
  std::unique_ptr<rocksdb::DB> db_;
  rocksdb::WriteBatch batch_;
  std::atomic<uint64_t> log_file_bytes_ = 0;

  const rocksdb::Options table_options_ = durable::checkpoint_options(*env_);
  std::unique_ptr<rocksdb::SstFileWriter> writer_;
  std::string writer_path_;
  uint64_t writer_chunks_ = 0;
};

}  // namespace

Result<std::unique_ptr<Disk>> open_rocks_disk(const std::string& path) {
  TACTUS_TRY_ASSIGN(durable::DataFolder folder, durable::DataFolder::open(path));
  auto disk = std::make_unique<RocksDisk>(std::move(folder));
  TACTUS_TRY(disk->open());
  return std::unique_ptr<Disk>(std::move(disk));
}

Result<std::string> set_aside_damaged(const std::string& path) {
  return durable::DataFolder::set_aside(path);
}

}  // namespace tactus
