// Reads whose replies are too large for one message, under every protocol.
#include <gtest/gtest.h>

#include "tests/protocol/scene.h"

namespace tactus {
namespace {

constexpr size_t kRows = 16;
constexpr size_t kValueBytes = 200'000;
constexpr size_t kMostMessageBytes = (size_t{1} << 20) + 2 * kValueBytes;  // A page of a scan.

std::string key_of(size_t row) { return fmt::format("large{:02}", row); }
std::string value_of(size_t row) { return std::string(kValueBytes, static_cast<char>('a' + row)); }

// Reads all the rows in one batch, and counts those that have their values.
size_t read_all(Txn& txn) {
  std::vector<Access*> rows(kRows);
  for (size_t row = 0; row < kRows; ++row) {
    const std::string key = key_of(row);
    rows[row] = &txn.access(kTree, PartitionId{0}, {key, hash_key(key)});
  }
  fetch(txn, rows, kLatest);
  size_t right = 0;
  for (size_t row = 0; row < kRows; ++row) {
    txn.mark_read(*rows[row]);
    right += rows[row]->value == value_of(row) ? 1 : 0;
  }
  return right;
}

class LargeReplies : public Scene,
                     public testing::WithParamInterface<std::pair<ProtocolKind, CacheKind>> {
 protected:
  void SetUp() override {
    open(GetParam().first, GetParam().second);
    for (size_t row = 0; row < kRows; ++row)
      ASSERT_EQ(put(owner(), key_of(row), value_of(row)).state, kCommitted);
  }

  // Under timestamp ordering a run stops at the first row that is newer than it.
  bool commit_remotely(const std::function<void()>& steps) {
    Txn& txn = remote().txn;
    const auto protocol = remote().protocol(settings.protocol).for_fiber(txn);
    LambdaBody body(steps);
    bool committed = false;
    for (size_t run = 0; run <= kRows && !committed; ++run) {
      remote().run(&owner(), [&] {
        txn.begin({});
        try {
          committed = protocol->run(body, {}).ok();
        } catch (const Stopped&) {  // NOLINT(bugprone-empty-catch): it has not committed.
        }
      });
    }
    return committed;
  }
};

TEST_P(LargeReplies, ABatchOfRowsComesInSeveralMessages) {
  size_t right = 0;
  ASSERT_TRUE(commit_remotely([&] { right = read_all(remote().txn); }));
  EXPECT_EQ(right, kRows);
  EXPECT_LT(owner().endpoint.largest_body_sent, kMostMessageBytes);

  ASSERT_TRUE(remote().txn.has_grown());
  remote().txn.release_memory();
  EXPECT_EQ(remote().txn.round.reply_bytes(), 0);
}

TEST_P(LargeReplies, AScanGetsEveryPage) {
  std::span<const Entry> rows;
  ASSERT_TRUE(commit_remotely([&] { rows = scan(remote().txn, {kTree, {}}, {.from = "l"}); }));
  ASSERT_EQ(rows.size(), kRows);
  for (size_t row = 0; row < kRows; ++row) {
    EXPECT_EQ(rows[row].key, key_of(row));
    EXPECT_TRUE(rows[row].value == value_of(row)) << row;
  }
  EXPECT_LT(owner().endpoint.largest_body_sent, kMostMessageBytes);
}

INSTANTIATE_TEST_SUITE_P(EveryProtocol, LargeReplies,
                         testing::Values(std::pair(ProtocolKind::kPtOcc, CacheKind::kOff),
                                         std::pair(ProtocolKind::kPtOcc, CacheKind::kPage),
                                         std::pair(ProtocolKind::kLtOcc, CacheKind::kOff),
                                         std::pair(ProtocolKind::kDrtm, CacheKind::kOff),
                                         std::pair(ProtocolKind::kTwoPl, CacheKind::kOff),
                                         std::pair(ProtocolKind::kTwoPl, CacheKind::kRetained),
                                         std::pair(ProtocolKind::kTo, CacheKind::kOff)));

TEST_F(Scene, ManyReadersOfLargeRowsQueueLittleAtThePrimary) {
  constexpr size_t kReaders = 24;
  open(ProtocolKind::kPtOcc);
  for (size_t row = 0; row < kRows; ++row) put(owner(), key_of(row), value_of(row));
  std::deque<Txn> readers;
  size_t done = 0;
  size_t right = 0;
  while (readers.size() < kReaders) {
    remote().scheduler.spawn([&, &txn = readers.emplace_back(remote().worker)] {
      txn.begin({});
      const size_t own = read_all(txn);
      right += own;
      ++done;
    });
  }
  size_t most_queued = 0;
  while (done < kReaders) {
    remote().poll();
    owner().poll();
    most_queued = std::max(most_queued, owner().endpoint.backlog_bytes());
  }
  EXPECT_EQ(right, kReaders * kRows);
  EXPECT_LT(most_queued, size_t{2} << 20);
}

}  // namespace
}  // namespace tactus
