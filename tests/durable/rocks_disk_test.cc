// What only real files show: damage, torn writes, space, and folders that cannot be used.
#include "server/durable/rocks_disk.h"

#include <sys/fsuid.h>
#include <sys/resource.h>

#include <algorithm>
#include <csignal>
#include <fstream>

#include "tests/durable/support.h"

namespace tactus {
namespace {

namespace fs = std::filesystem;

std::string read_file(const fs::path& path) {
  std::string bytes(fs::file_size(path), '\0');
  std::ifstream(path, std::ios::binary).read(bytes.data(), std::ssize(bytes));
  return bytes;
}

void write_file(const fs::path& path, std::string_view bytes) {
  std::ofstream(path, std::ios::binary) << bytes;
}

// Relative to the folder, and sorted.
std::vector<fs::path> files_under(const fs::path& folder) {
  std::vector<fs::path> files;
  for (const auto& entry : fs::recursive_directory_iterator(folder)) {
    if (entry.is_regular_file()) files.push_back(entry.path().lexically_relative(folder));
  }
  std::ranges::sort(files);
  return files;
}

uint64_t mebibytes_under(const fs::path& folder) {
  uint64_t bytes = 0;
  for (const fs::path& file : files_under(folder)) {
    std::error_code gone;  // RocksDB deletes small files in the background.
    if (const uint64_t size = fs::file_size(folder / file, gone); !gone) bytes += size;
  }
  return bytes >> 20;
}

Result<Contents> recover(const std::string& path) {
  TACTUS_TRY_ASSIGN(const auto disk, open_rocks_disk(path));
  return recover(*disk);
}

// Stands in for a full disk: no file may grow past the limit.
class FileSizeLimit {
 public:
  explicit FileSizeLimit(rlim_t bytes) : handler_(std::signal(SIGXFSZ, SIG_IGN)) {
    TACTUS_CHECK(::getrlimit(RLIMIT_FSIZE, &old_) == 0);
    const rlimit limit{bytes, old_.rlim_max};
    TACTUS_CHECK(::setrlimit(RLIMIT_FSIZE, &limit) == 0);
  }
  ~FileSizeLimit() {
    ::setrlimit(RLIMIT_FSIZE, &old_);
    std::signal(SIGXFSZ, handler_);
  }

 private:
  void (*handler_)(int);
  rlimit old_{};
};

class RocksDisk : public testing::Test {
 protected:
  void open() {
    close();
    auto disk = open_rocks_disk(path_);
    ASSERT_OK(disk);
    disk_ = std::move(*disk);
    auto storage = Storage::open(*disk_, kNode, kDiskId);
    ASSERT_OK(storage);
    storage_ = std::move(*storage);
  }

  void close() {
    storage_.reset();
    disk_.reset();
  }

  // Leaves a checkpoint, and epochs after it in both an archived and a live log file.
  void write_history() {
    open();
    ASSERT_OK(storage_->record_view("cluster", ViewNumber{4}));
    ASSERT_OK(prepare(*storage_, 1, {"replaced"}));
    ASSERT_OK(checkpoint(*storage_, 1, {bytes(5000), bytes(5000)}));
    for (uint64_t epoch = 2; epoch <= 7; ++epoch) {
      if (epoch == 5) open();
      ASSERT_OK(prepare(*storage_, epoch, {bytes(20'000)}));
    }
    close();
  }

  std::string fresh_copy_of(const std::string& folder) {
    std::string copy = temporary_ / "copy";
    fs::remove_all(copy);
    fs::copy(folder, copy, fs::copy_options::recursive);
    return copy;
  }

  std::string bytes(size_t size) { return random_bytes(random_, size); }

  Random random_{1};
  TemporaryFolder temporary_;
  const std::string path_ = temporary_ / "new/node";
  std::unique_ptr<Disk> disk_;
  std::unique_ptr<Storage> storage_;
};

TEST_F(RocksDisk, RefusesAFolderInUse) {
  open();
  EXPECT_TRUE(fails_with(open_rocks_disk(path_), ErrorCode::kUnavailable, "already in use"));
  EXPECT_TRUE(fails_with(set_aside_damaged(path_), ErrorCode::kUnavailable, "already in use"));
  ASSERT_OK(prepare(*storage_, 1, {"a"}));
  close();
  EXPECT_EQ(recover(path_).value().prepared, Epoch{1});
}

TEST_F(RocksDisk, LeavesAFolderOfOtherFilesAlone) {
  fs::create_directories(path_ + "/lost+found");
  write_file(path_ + "/notes.txt", "mine");
  EXPECT_TRUE(fails_with(open_rocks_disk(path_), ErrorCode::kInvalidArgument, "notes.txt"));
  EXPECT_TRUE(fails_with(set_aside_damaged(path_), ErrorCode::kInvalidArgument, "notes.txt"));
  EXPECT_EQ(files_under(path_), std::vector<fs::path>{"notes.txt"});
  fs::remove(path_ + "/notes.txt");
  ASSERT_OK(recover(path_));
}

TEST_F(RocksDisk, DoesNotTakeAnotherProgramsFolderForADamagedOne) {
  fs::create_directories(path_ + "/checkpoints");
  write_file(path_ + "/checkpoints/model.bin", "mine");
  EXPECT_TRUE(fails_with(open_rocks_disk(path_), ErrorCode::kInvalidArgument, "checkpoints"));
}

TEST_F(RocksDisk, RefusesAPathThatCannotBeWritten) {
  write_file(temporary_ / "file", "");
  EXPECT_TRUE(fails_with(open_rocks_disk(temporary_ / "file"), ErrorCode::kIo, "Not a directory"));
  EXPECT_TRUE(fails_with(open_rocks_disk(temporary_ / "file/node"), ErrorCode::kIo, "file/node"));
  EXPECT_TRUE(fails_with(open_rocks_disk(""), ErrorCode::kIo, "data_dir"));

  fs::create_directories(path_);
  fs::permissions(path_, fs::perms::owner_write, fs::perm_options::remove);
  const int user = ::setfsuid(65534);  // Root ignores permissions. For others this does nothing.
  const auto refused = open_rocks_disk(path_);
  ::setfsuid(user);
  EXPECT_TRUE(fails_with(refused, ErrorCode::kIo, "Permission denied"));
}

TEST_F(RocksDisk, RefusesANewerFolderBeforeTouchingIt) {
  write_history();
  Buffer marker;
  durable::begin_structure(marker, durable::Kind::kMarker, durable::kFormatVersion + 1);
  write_file(path_ + "/TACTUS", durable::finish_structure(marker));
  const std::vector<fs::path> before = files_under(path_);
  EXPECT_TRUE(fails_with(open_rocks_disk(path_), ErrorCode::kInvalidArgument, "newer Tactus"));
  EXPECT_EQ(files_under(path_), before);
}

TEST_F(RocksDisk, DamageToAnyFileIsReportedOrHarmless) {
  write_history();
  const Contents whole = recover(fresh_copy_of(path_)).value();
  ASSERT_EQ(whole.log.size(), 6);

  for (const fs::path& file : files_under(path_)) {
    const std::string original = read_file(path_ / file);
    const size_t used = original.find_last_not_of('\0') + 1;
    if (used == 0 || file.string().starts_with("wal/OPTIONS")) continue;  // Never read.
    const bool holds_data =
        file.extension() == ".log" || file.extension() == ".checkpoint" || file == "TACTUS";

    std::map<std::string, std::optional<std::string>> damages{
        {"missing", std::nullopt},
        {"empty", ""},
        {"halved", original.substr(0, used / 2)},
        {"a byte short", original.substr(0, used - 1)}};
    for (const size_t at : {size_t{0}, used / 2, used - 1, random_.below(used)}) {
      std::string flipped = original;
      flipped[at] ^= 0x10;
      damages[fmt::format("flipped at {}", at)] = flipped;
    }
    for (const auto& [how, contents] : damages) {
      SCOPED_TRACE(fmt::format("{} {}", file.string(), how));
      const fs::path copy = fresh_copy_of(path_);
      fs::remove(copy / file);
      if (contents) write_file(copy / file, *contents);
      if (const Result<Contents> found = recover(copy); found.ok()) {
        EXPECT_EQ(*found, whole);
        EXPECT_FALSE(holds_data && (!contents || contents->size() < used));
      } else {
        EXPECT_TRUE(fails_with(found, ErrorCode::kCorrupt, "is damaged"));
        EXPECT_TRUE(fails_with(recover(copy), ErrorCode::kCorrupt)) << "at the second try";
      }
    }
  }
}

TEST_F(RocksDisk, AMissingSubFolderIsDamage) {
  write_history();
  for (const char* folder : {"/wal", "/wal/archive", "/checkpoints"}) {
    const std::string copy = fresh_copy_of(path_);
    fs::remove_all(copy + folder);
    EXPECT_TRUE(fails_with(recover(copy), ErrorCode::kCorrupt)) << folder;
  }
}

TEST_F(RocksDisk, SetsDamageAsideAndStartsEmpty) {
  for (const char* name : {"/damaged-1", "/damaged-2"}) {
    write_history();
    write_file(path_ + "/TACTUS", "scribble");
    ASSERT_TRUE(fails_with(recover(path_), ErrorCode::kCorrupt));
    const size_t files = files_under(path_).size();
    EXPECT_EQ(set_aside_damaged(path_).value(), path_ + name);
    EXPECT_EQ(files_under(path_).size(), files);
    EXPECT_EQ(read_file(path_ + name + "/TACTUS"), "scribble");
    EXPECT_EQ(recover(path_).value(), Contents{});
  }
}

// The power fails during a write, which leaves any subset of its sectors, or a prefix of them.
TEST_F(RocksDisk, ATornWriteIsNotDamage) {
  constexpr size_t kSector = 512;
  for (uint64_t round = 0; round < 16; ++round) {
    SCOPED_TRACE(round);
    fs::remove_all(path_);
    open();
    const uint64_t synced = round % 8;
    for (uint64_t epoch = 1; epoch <= synced; ++epoch) ASSERT_OK(prepare(*storage_, epoch, {"a"}));

    const std::vector<fs::path> files = files_under(path_);
    const fs::path log = path_ / *std::ranges::find_if(files, [](const fs::path& file) {
                           return file.extension() == ".log" && file.parent_path() == "wal";
                         });
    const std::string marker = read_file(path_ + "/TACTUS");
    std::string old_log = read_file(log);
    ASSERT_OK(prepare(*storage_, synced + 1, {bytes(100'000)}));
    close();

    std::string torn = read_file(log);
    old_log.resize(torn.size());
    const size_t lost = random_.between(4096 / kSector, 100'000 / kSector - 1) * kSector;
    for (size_t at = 0; at < torn.size(); at += kSector) {
      if (at == lost || random_.chance(0.02)) torn.replace(at, kSector, old_log, at, kSector);
    }
    if (round >= 8) torn.resize(lost);
    write_file(log, torn);
    write_file(path_ + "/TACTUS", marker);

    ASSERT_NO_FATAL_FAILURE(open());
    EXPECT_EQ(storage_->opened_state().prepared, Epoch{synced});
    ASSERT_OK(prepare(*storage_, synced + 2, {"after"}));
    close();
    const Result<Contents> found = recover(path_);
    ASSERT_OK(found);
    EXPECT_EQ(found->log.size(), synced + 1);
    EXPECT_EQ(found->log.at(Epoch{synced + 2}), Chunks{"after"});
  }
}

TEST_F(RocksDisk, AGapIsFoundEvenIfAPowerCutLeftTheMarkerBehind) {
  open();
  const std::string marker = read_file(path_ + "/TACTUS");
  for (uint64_t epoch = 1; epoch <= 4; ++epoch) {
    ASSERT_OK(prepare(*storage_, epoch, {bytes(50'000)}));
  }
  close();
  write_file(path_ + "/TACTUS", marker);
  for (const fs::path& file : files_under(path_)) {
    if (file.extension() != ".log") continue;
    write_file(path_ / file, read_file(path_ / file).replace(70'000, 8, "scribble"));
  }
  EXPECT_TRUE(fails_with(recover(path_), ErrorCode::kCorrupt, "unreadable"));
}

TEST_F(RocksDisk, AFullDiskStopsTheLogForGood) {
  open();
  uint64_t acknowledged = 0;
  Result<void> result;
  {
    const FileSizeLimit limit(1'000'000);
    while ((result = prepare(*storage_, acknowledged + 1, {bytes(90'000)})).ok()) ++acknowledged;
  }
  EXPECT_TRUE(fails_with(result, ErrorCode::kIo, "File too large"));
  EXPECT_EQ(acknowledged, 11);
  EXPECT_TRUE(fails_with(prepare(*storage_, 20, {"fits"}), ErrorCode::kIo));
  EXPECT_TRUE(fails_with(disk_->append_entry("head", {}), ErrorCode::kIo));
  close();
  EXPECT_EQ(recover(path_).value().log.size(), acknowledged);
}

TEST_F(RocksDisk, ALogFileNeverBeginsWithHalfARecord) {
  write_history();
  const Contents before = recover(path_).value();
  open();
  Result<void> result;
  {
    const FileSizeLimit limit(40 << 10);
    result = prepare(*storage_, 8, {bytes(100'000)});
  }
  EXPECT_TRUE(fails_with(result, ErrorCode::kIo));
  close();
  for (const fs::path& file : files_under(path_)) {
    if (file.parent_path() != "wal" || file.extension() != ".log") continue;
    EXPECT_EQ(fs::file_size(path_ / file), 0);
  }
  EXPECT_EQ(recover(path_).value(), before);
  open();
  ASSERT_OK(prepare(*storage_, 9, {"after"}));
  close();
  EXPECT_EQ(recover(path_).value().log.at(Epoch{9}), Chunks{"after"});
}

TEST_F(RocksDisk, AFullDiskKeepsTheLastCheckpoint) {
  write_history();
  const Contents before = recover(path_).value();
  open();
  Result<void> result;
  {
    const FileSizeLimit limit(2 << 20);
    result = checkpoint(*storage_, 7, Chunks(30, bytes(100'000)));
  }
  EXPECT_TRUE(fails_with(result, ErrorCode::kIo, "File too large"));
  EXPECT_TRUE(fails_with(prepare(*storage_, 8, {}), ErrorCode::kIo));
  close();
  {
    const FileSizeLimit limit(20);
    const Result<Contents> still_full = recover(path_);
    result = still_full.ok() ? Result<void>() : still_full.error();
  }
  EXPECT_TRUE(fails_with(result, ErrorCode::kIo));
  EXPECT_EQ(recover(path_).value(), before);
  EXPECT_EQ(mebibytes_under(path_), 0);
}

TEST_F(RocksDisk, StoresEachByteOnceAndFreesIt) {
  open();
  const Chunks mebibyte(8, bytes(128 << 10));
  for (uint64_t epoch = 1; epoch <= 80; ++epoch) ASSERT_OK(prepare(*storage_, epoch, mebibyte));
  open();
  EXPECT_EQ(mebibytes_under(path_), 80);
  uint64_t epochs = 0;
  ASSERT_OK(storage_->read_log([&](Epoch epoch, std::span<const std::string_view> chunks) {
    EXPECT_EQ(raw(epoch), ++epochs);
    EXPECT_TRUE(std::ranges::equal(chunks, mebibyte));
    return Result<void>();
  }));
  EXPECT_EQ(epochs, 80);

  ASSERT_OK(checkpoint(*storage_, 79, mebibyte));
  EXPECT_EQ(mebibytes_under(path_), 16 + 1);  // The first log file held 64.
  ASSERT_OK(checkpoint(*storage_, 80, mebibyte));
  EXPECT_EQ(mebibytes_under(path_), 1);
  ASSERT_OK(storage_->wipe(1));
  EXPECT_EQ(mebibytes_under(path_), 0);
}

// Never regenerate this folder: add another for a new format. RocksDB wrote its checksums in
// software, so it also shows that the accelerated CRC gives the same values.
TEST_F(RocksDisk, OpensAFolderOfFormat1) {
  const Result<Contents> found = recover(fresh_copy_of(TACTUS_DURABLE_TESTS "/format-1"));
  ASSERT_OK(found);
  EXPECT_EQ(*found,
            (Contents{.cluster_id = "cluster",
                      .view = ViewNumber{4},
                      .checkpoint = Epoch{1},
                      .prepared = Epoch{5},
                      .committed = Epoch{4},
                      .checkpoint_chunks = {"first", "second"},
                      .log = {{Epoch{2}, {"a", "bc"}}, {Epoch{3}, {}}, {Epoch{5}, {"d"}}}}));
}

}  // namespace
}  // namespace tactus
