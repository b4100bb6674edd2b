#include "client/cli/backup_file.h"

#include <unistd.h>
#include <xxhash.h>

#include <vector>

#include "common/log.h"
#include "tactus/limits.h"

namespace tactus::cli {
namespace {

constexpr std::string_view kMagic = "TACTUSBK";
constexpr uint32_t kVersion = 1;

enum BlockKind : uint8_t { kTableBlock = 1, kRowsBlock = 2, kEndBlock = 3 };

constexpr size_t kBlockHeadBytes = sizeof(uint8_t) + sizeof(uint32_t);
constexpr size_t kFullBlockBytes = size_t{1} << 20;
constexpr size_t kFullBlockRows = 8192;
constexpr size_t kMaxBlockBytes = size_t{4} << 20;
static_assert(kFullBlockBytes + kMaxKeyBytes + kMaxValueBytes + 2 * kMaxVarintBytes <=
              kMaxBlockBytes);

// A block's checksum is seeded with that of the block before, so that a dropped, repeated or
// reordered block is detected.
uint64_t checksum_of(std::string_view bytes, uint64_t previous) {
  return XXH3_64bits_withSeed(bytes.data(), bytes.size(), previous);
}

class BackupReader {
 public:
  BackupReader(const FileDescriptor& file, const std::string& path, const BackupVisitor& visit)
      : file_(file), path_(path), visit_(visit) {}

  Result<BackupTotals> read() {
    TACTUS_TRY(read_header());
    while (true) {
      TACTUS_TRY(read_block());
      Reader payload(std::string_view(block_).substr(kBlockHeadBytes));
      const auto kind = static_cast<uint8_t>(block_[0]);
      if (kind == kEndBlock) return take_end(payload);
      if (kind != kTableBlock && kind != kRowsBlock) return damaged("a block is of no known kind");
      TACTUS_TRY(kind == kTableBlock ? take_table(payload) : take_rows(payload));
    }
  }

 private:
  Error damaged(std::string_view how) const {
    return {ErrorCode::kCorrupt,
            fmt::format("{} is damaged: {} (at byte {}); use another copy", path_, how, start_)};
  }

  // Reads `wanted` bytes, or fewer at the end of the file.
  Result<std::string> read_bytes(size_t wanted) {
    std::string bytes(wanted, '\0');
    size_t have = 0;
    while (have < wanted) {
      const ssize_t got = pread(file_.get(), &bytes[have], wanted - have, offset_);
      if (got < 0) return io_error("read", path_);
      if (got == 0) break;
      have += got;
      offset_ += got;
    }
    bytes.resize(have);
    return bytes;
  }

  Result<void> read_header() {
    TACTUS_TRY_ASSIGN(const std::string header, read_bytes(kMagic.size() + sizeof kVersion));
    Reader fields(header);
    if (fields.take(kMagic.size()) != kMagic) {
      return Error{ErrorCode::kCorrupt, path_ + " is not a Tactus backup, or its start is damaged"};
    }
    const auto version = fields.fixed<uint32_t>();
    if (!fields.ok()) return damaged("it ends too soon");
    if (version == kVersion) return {};
    return Error{ErrorCode::kCorrupt,
                 fmt::format("{} is in backup format {}, and this Tactus reads format {}: it is "
                             "damaged, or needs a newer Tactus",
                             path_, version, kVersion)};
  }

  Result<void> read_block() {
    start_ = offset_;
    TACTUS_TRY_ASSIGN(block_, read_bytes(kBlockHeadBytes));
    if (block_.size() < kBlockHeadBytes) return damaged("it ends too soon");
    const size_t length = Reader(std::string_view(block_).substr(1)).fixed<uint32_t>();
    if (length > kMaxBlockBytes) return damaged("a block's length is impossible");
    TACTUS_TRY_ASSIGN(const std::string rest, read_bytes(length + sizeof checksum_));
    Reader fields(rest);
    block_ += fields.take(length);
    const auto stored = fields.fixed<uint64_t>();
    if (!fields.ok()) return damaged("it ends too soon");
    checksum_ = checksum_of(block_, checksum_);
    if (stored != checksum_) return damaged("a block does not match its checksum");
    return {};
  }

  Result<void> take_table(Reader& payload) {
    const std::string_view name = payload.sized();
    const TableOptions options{.index = payload.fixed<IndexKind>(),
                               .partitioning = payload.fixed<Partitioning>(),
                               .prefix_bytes = payload.fixed<uint32_t>()};
    if (!payload.ok() || !payload.empty() || name.size() > kMaxNameBytes ||
        options.index > IndexKind::kHash || options.partitioning > Partitioning::kEverywhere) {
      return damaged("a table's description is malformed");
    }
    ++totals_.tables;
    return visit_.table ? visit_.table(name, options) : Result<void>();
  }

  Result<void> take_rows(Reader& payload) {
    std::vector<BackupRow> rows;
    while (!payload.empty()) {
      const std::string_view key = payload.sized();
      const std::string_view value = payload.sized();
      if (key.size() > kMaxKeyBytes || value.size() > kMaxValueBytes) payload.fail();
      rows.emplace_back(key, value);
    }
    if (!payload.ok() || totals_.tables == 0) return damaged("a run of rows is malformed");
    totals_.rows += rows.size();
    return visit_.rows ? visit_.rows(rows) : Result<void>();
  }

  Result<BackupTotals> take_end(Reader& payload) {
    const auto stored = payload.fixed<BackupTotals>();
    totals_.epoch = stored.epoch;
    if (!payload.ok() || !payload.empty() || stored != totals_) {
      return damaged("its totals do not match its contents");
    }
    start_ = offset_;
    TACTUS_TRY_ASSIGN(const std::string more, read_bytes(1));
    if (!more.empty()) return damaged("something follows its end");
    return totals_;
  }

  const FileDescriptor& file_;
  const std::string& path_;
  const BackupVisitor& visit_;
  off_t offset_ = 0;
  off_t start_ = 0;    // The offset of the block being read.
  std::string block_;  // That block's head and payload.
  uint64_t checksum_ = 0;
  BackupTotals totals_;
};

}  // namespace

Result<BackupWriter> BackupWriter::create(const std::string& path) {
  TACTUS_TRY_ASSIGN(AtomicFile file, AtomicFile::create(path, 0600));
  Buffer header(kMagic);
  header.put_fixed(kVersion);
  TACTUS_TRY(file.append(header.view()));
  return BackupWriter(std::move(file));
}

Result<void> BackupWriter::begin_table(std::string_view name, const TableOptions& options) {
  TACTUS_TRY(flush_rows());
  Buffer payload;
  payload.put_sized(name);
  payload.put_fixed(options.index);
  payload.put_fixed(options.partitioning);
  payload.put_fixed(options.prefix_bytes);
  ++totals_.tables;
  return write_block(kTableBlock, payload.view());
}

Result<void> BackupWriter::add_row(std::string_view key, std::string_view value) {
  rows_.put_sized(key);
  rows_.put_sized(value);
  ++totals_.rows;
  if (++rows_in_block_ < kFullBlockRows && rows_.size() < kFullBlockBytes) return {};
  return flush_rows();
}

Result<BackupTotals> BackupWriter::finish(uint64_t epoch) {
  TACTUS_TRY(flush_rows());
  totals_.epoch = epoch;
  Buffer payload;
  payload.put_fixed(totals_);
  TACTUS_TRY(write_block(kEndBlock, payload.view()));
  TACTUS_TRY(file_.publish());
  return totals_;
}

Result<void> BackupWriter::flush_rows() {
  if (rows_in_block_ == 0) return {};
  TACTUS_TRY(write_block(kRowsBlock, rows_.view()));
  rows_.clear();
  rows_in_block_ = 0;
  return {};
}

Result<void> BackupWriter::write_block(uint8_t kind, std::string_view payload) {
  Buffer block;
  block.put_fixed(kind);
  block.put_fixed(static_cast<uint32_t>(payload.size()));
  block.put_raw(payload);
  checksum_ = checksum_of(block.view(), checksum_);
  block.put_fixed(checksum_);
  return file_.append(block.view());
}

Result<BackupTotals> read_backup(const FileDescriptor& file, const std::string& path,
                                 const BackupVisitor& visit) {
  return BackupReader(file, path, visit).read();
}

}  // namespace tactus::cli
