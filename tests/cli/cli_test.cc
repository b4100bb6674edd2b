// The parts of `tactus` that need no cluster. The Python files beside this one run the program.

#include <fcntl.h>
#include <gtest/gtest.h>
#include <sys/mman.h>
#include <unistd.h>
#include <xxhash.h>

#include <filesystem>
#include <fstream>
#include <random>

#include "client/cli/backup_file.h"
#include "client/cli/doctor.h"
#include "client/cli/words.h"
#include "common/config/text_file.h"
#include "tactus/limits.h"

namespace tactus::cli {
namespace {

namespace fs = std::filesystem;
using namespace std::string_literals;

using Words = std::vector<std::string>;

TEST(Words, QuotesAndEscapes) {
  EXPECT_EQ(*split_words("  put  t k v "), (Words{"put", "t", "k", "v"}));
  EXPECT_EQ(*split_words(R"("" "a b" "\"\\\n\x00\xfF")"), (Words{"", "a b", "\"\\\n\0\xff"s}));
  EXPECT_EQ(*split_words(R"({"a":1} C:\new)"), (Words{R"({"a":1})", R"(C:\new)"}));
  for (const char* line : {R"("open)", R"("a\)", R"("\t")", R"("\x4")", R"("\xg0")", R"("\x-1")",
                           R"("a"b)", R"("a""b")"}) {
    EXPECT_FALSE(split_words(line).ok()) << line;
  }
}

TEST(Words, AnyBytesSurvivePrintingAndAnyLineIsSafeToSplit) {
  const std::string letters = "\"\"\\\\  xn0fa\n\r\0\x1b\xc3\xa9\xc2\x9b\xff"s;
  std::mt19937 random(1);
  for (int round = 0; round < 20'000; ++round) {
    std::string bytes(random() % 10, 0);
    for (char& byte : bytes) byte = letters[random() % letters.size()];
    const std::string word = as_word(bytes);
    ASSERT_EQ(*split_words(word), Words{bytes}) << word;
    ASSERT_TRUE(is_utf8(word) && word.find_first_of("\n\r\0\x1b"s) == word.npos) << word;
    const Result<Words> split = split_words(bytes);
    ASSERT_TRUE(split.ok() || split.error().code == ErrorCode::kInvalidArgument);
  }
}

class InFolder : public testing::Test {
 protected:
  void SetUp() override { ASSERT_NE(mkdtemp(dir_.data()), nullptr); }
  void TearDown() override { fs::remove_all(dir_); }

  void save(const std::string& name, const std::string& text) const {
    const fs::path path = fs::path(dir_) / name;
    fs::create_directories(path.parent_path());
    std::ofstream(path) << text;
  }

  std::string dir_ = fs::temp_directory_path() / "tactus-cli-XXXXXX";
};

std::string contents_of(const std::string& path) {
  std::string bytes(fs::file_size(path), 0);
  std::ifstream(path).read(bytes.data(), static_cast<std::streamsize>(bytes.size()));
  return bytes;
}

// A line for each table and each row.
Result<Words> decode(const std::string& bytes) {
  const FileDescriptor file(memfd_create("backup", 0));
  EXPECT_EQ(write(file.get(), bytes.data(), bytes.size()), static_cast<ssize_t>(bytes.size()));
  Words lines;
  const auto table = [&](std::string_view name, const TableOptions& options) {
    lines.push_back(fmt::format("{} {} {} {}", name, raw(options.index), raw(options.partitioning),
                                options.prefix_bytes));
    return Result<void>();
  };
  const auto rows = [&](std::span<const BackupRow> run) {
    for (const auto& [key, value] : run) lines.push_back(fmt::format("{}={}", key, value));
    return Result<void>();
  };
  TACTUS_TRY_ASSIGN(const BackupTotals totals, read_backup(file, "file", {table, rows}));
  lines.push_back(fmt::format("epoch {}", totals.epoch));
  return lines;
}

Result<BackupTotals> write_sample(const std::string& path) {
  TACTUS_TRY_ASSIGN(BackupWriter writer, BackupWriter::create(path));
  TACTUS_TRY(writer.begin_table("empty", {}));
  TACTUS_TRY(writer.begin_table("full", {IndexKind::kHash, Partitioning::kByPrefix, 4}));
  TACTUS_TRY(writer.add_row("", ""));
  TACTUS_TRY(writer.add_row("k\xff", "v\0"s));
  return writer.finish(812);
}

std::string released_backup() { return contents_of(TACTUS_CLI_TESTS "/format-1.backup"); }

using Backup = InFolder;

TEST_F(Backup, FormatOneIsWrittenAndRead) {
  ASSERT_EQ(*write_sample(dir_ + "/b"), (BackupTotals{812, 2, 2}));
  EXPECT_EQ(contents_of(dir_ + "/b"), released_backup());
  EXPECT_EQ(*decode(released_backup()),
            (Words{"empty 0 0 0", "full 1 1 4", "=", "k\xff=v\0"s, "epoch 812"}));
}

TEST_F(Backup, EveryFlippedBitLostTailAndExtraByteIsFound) {
  const std::string whole = released_backup();
  for (size_t bit = 0; bit < whole.size() * 8; ++bit) {
    std::string bytes = whole;
    bytes[bit / 8] = static_cast<char>(bytes[bit / 8] ^ 1 << bit % 8);
    ASSERT_FALSE(decode(bytes).ok()) << bit;
    ASSERT_FALSE(decode(whole.substr(0, bit / 8)).ok()) << bit;
  }
  EXPECT_FALSE(decode(whole + '\0').ok());
}

TEST_F(Backup, NonsenseWithGoodChecksumsIsRefused) {
  std::mt19937 random(2);
  for (int round = 0; round < 5000; ++round) {
    std::string bytes = released_backup().substr(0, 12);
    uint64_t checksum = 0;
    for (const uint8_t kind : {1, 2, 3}) {
      std::string payload(kind == 1 ? 7 : random() % 30, 0);
      for (char& byte : payload) byte = static_cast<char>(random() % 4 == 0 ? random() : 0);
      Buffer block;
      block.put_fixed(kind);
      block.put_fixed(static_cast<uint32_t>(payload.size()));
      block.put_raw(payload);
      checksum = XXH3_64bits_withSeed(block.data(), block.size(), checksum);
      block.put_fixed(checksum);
      bytes += block.view();
    }
    const Result<Words> decoded = decode(bytes);
    ASSERT_FALSE(decoded.ok());
    ASSERT_EQ(decoded.error().code, ErrorCode::kCorrupt);
    ASSERT_EQ(decoded.error().message.find("checksum"), std::string::npos);
  }
}

TEST_F(Backup, TheLargestRowsAndManySmallOnesSpanBlocks) {
  BackupWriter writer = BackupWriter::create(dir_ + "/b").value();
  ASSERT_TRUE(writer.begin_table("t", {}).ok());
  Words expected = {"t 0 0 0"};
  for (int i = 0; i < 20'000; ++i) {
    const bool large = i % 9000 < 2;
    const std::string key = large ? std::string(kMaxKeyBytes, 'k') : std::to_string(i);
    const std::string value(large ? kMaxValueBytes : 3, 'v');
    ASSERT_TRUE(writer.add_row(key, value).ok());
    expected.push_back(fmt::format("{}={}", key, value));
  }
  ASSERT_TRUE(writer.finish(1).ok());
  expected.emplace_back("epoch 1");
  EXPECT_TRUE(*decode(contents_of(dir_ + "/b")) == expected);
}

TEST_F(Backup, AnUnfinishedOneLeavesTheOldFileAndNoOther) {
  save("b", "old");
  ASSERT_TRUE(BackupWriter::create(dir_ + "/b")->begin_table("t", {}).ok());
  EXPECT_EQ(contents_of(dir_ + "/b"), "old");
  EXPECT_EQ(std::distance(fs::directory_iterator(dir_), fs::directory_iterator()), 1);
  EXPECT_FALSE(BackupWriter::create(dir_).ok());
}

using Doctor = InFolder;

TEST_F(Doctor, RdmaFailsOnlyWhenItIsNeededAndNoPortIsUsable) {
  EXPECT_TRUE(is_fit(examine_rdma(dir_, false)));
  EXPECT_FALSE(is_fit(examine_rdma(dir_, true)));

  save("card/ports/1/state", "1: DOWN\n");
  save("card/ports/2/state", "4: ACTIVE\n");
  save("card/ports/2/link_layer", "Ethernet\n");
  save("card/ports/2/gids/0", "fe80:0000:0000:0000:0000:0000:0000:0000\n");
  const std::vector<Finding> unusable = examine_rdma(dir_, true);
  EXPECT_FALSE(is_fit(unusable));
  EXPECT_EQ(unusable.at(0).fact, "card port 1 is not active (1: DOWN)");
  EXPECT_EQ(unusable.at(1).fact, "card port 2 is active, but has no GID");

  save("card/ports/2/gids/1", "0000:0000:0000:0000:0000:ffff:c000:0201\n");
  save("card/ports/2/gid_attrs/types/1", "RoCE v2\n");
  const std::vector<Finding> usable = examine_rdma(dir_, true);
  EXPECT_TRUE(is_fit(usable));
  EXPECT_EQ(usable.at(1).fact,
            "card port 2 is active on Ethernet; GIDs: 1 = 0000:0000:0000:0000:0000:ffff:c000:0201 "
            "RoCE v2");
}

TEST(DoctorOnMemory, JudgesByTheNodesBoundsAndNamesALimitThatFits) {
  constexpr uint64_t kGiB = uint64_t{1} << 30;
  const HostMemory container{.installed = 64 * kGiB, .control_group = 4 * kGiB, .lockable = kGiB};
  const Finding tight = examine_memory(container, 3, kGiB + kGiB / 8);
  EXPECT_EQ(tight.verdict, Verdict::kWarning);
  EXPECT_NE(tight.fact.find("4.0 GiB in this control group"), std::string::npos) << tight.fact;
  EXPECT_NE(tight.mend.find("880MiB"), std::string::npos) << tight.mend;
  EXPECT_EQ(examine_memory(container, 3, uint64_t{880} << 20).verdict, Verdict::kOk);
  const Settings rdma{.cluster = {.fabric = FabricKind::kRdma}};
  EXPECT_EQ(examine_memlock(container, rdma, kGiB).verdict, Verdict::kFailure);
  EXPECT_EQ(examine_memlock(container, rdma, kGiB / 2).verdict, Verdict::kOk);
}

}  // namespace
}  // namespace tactus::cli
