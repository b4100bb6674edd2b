// The cache's schemes, a step at a time. The scene's three rows share a leaf, and so a page.
#include "server/txn/cache/borrower.h"
#include "server/txn/cache/lender.h"
#include "server/txn/locks/lock_service.h"
#include "tests/txn/scene.h"

namespace tactus {
namespace {

using namespace std::chrono_literals;

class Cache : public Scene, public testing::WithParamInterface<ProtocolKind> {
 protected:
  // Whether the remote node could read the row without being sent it again.
  bool has_current_copy(const std::string& key) {
    Txn& txn = remote().txn;
    txn.begin({});
    Access& access = remote().row(kTree, key);
    const PageVersion copy = remote().site.borrower->read_copy(txn, access);
    return owner().site.lender->is_current(name_of(access), copy);
  }

  uint64_t messages_to_read(const std::string& key, std::string_view expected) {
    const uint64_t before = messages();
    EXPECT_EQ(get(remote(), key), expected);
    return messages() - before;
  }
};

TEST_P(Cache, UnderPageAWriteOutdatesItsNeighbours) {
  open(GetParam(), CacheKind::kPage);
  EXPECT_FALSE(has_current_copy("d"));
  ASSERT_EQ(get(remote(), "b"), "0");
  EXPECT_TRUE(has_current_copy("d"));
  ASSERT_EQ(put(owner(), "b", "1").state, kCommitted);
  EXPECT_FALSE(has_current_copy("d"));
  EXPECT_EQ(get(remote(), "b"), "1");
}

TEST_P(Cache, UnderRecordAWriteOutdatesOnlyItsRow) {
  open(GetParam(), CacheKind::kRecord);
  ASSERT_EQ(get(remote(), "b"), "0");
  ASSERT_EQ(put(remote(), "b", "1").state, kCommitted);
  EXPECT_TRUE(has_current_copy("d"));
  EXPECT_FALSE(has_current_copy("b"));
  EXPECT_EQ(get(remote(), "b"), "1");
}

TEST_P(Cache, ARetainedPageIsReadWithNoMessageUntilItIsCalledBack) {
  open(GetParam(), CacheKind::kRetained);
  EXPECT_GT(messages_to_read("b", "0"), 0U);
  EXPECT_EQ(messages_to_read("b", "0") + messages_to_read("f", "0"), 0U);
  ASSERT_EQ(put(owner(), "b", "1").state, kCommitted);
  EXPECT_GT(messages_to_read("b", "1"), 0U);
  EXPECT_EQ(messages_to_read("b", "1"), 0U);
  const CacheMeters& meters = remote().cache;
  EXPECT_EQ((std::array{meters.hits.load(), meters.misses.load(), meters.recalls.load()}),
            (std::array<uint64_t, 3>{3, 2, 1}));
}

TEST_P(Cache, ASilentHolderBlocksAWriterOnlyForItsLeaseAndThenReadsNothingStale) {
  open(GetParam(), CacheKind::kRetained);
  ASSERT_EQ(get(remote(), "b"), "0");
  Play& reader = hold(remote(), "b");
  silent = &remote();
  const Play& writer = put(owner(), "b", "1");
  clock.time += settings.cache_lease - 1ms;
  settle();
  EXPECT_EQ(writer.state, kWaiting);
  clock.time += 1ms;
  settle();
  EXPECT_EQ(writer.state, kCommitted);

  reader.resume();
  remote().scheduler.run();  // Before it has heard the callback.
  EXPECT_NE(reader.state, kCommitted);
  silent = nullptr;
  settle();
  EXPECT_EQ(reader.state, kAborted);
  EXPECT_EQ(get(remote(), "b"), "1");
}

TEST_P(Cache, AHolderThatKeepsReadingRenewsItsLease) {
  open(GetParam(), CacheKind::kRetained);
  ASSERT_EQ(get(remote(), "b"), "0");
  int renewals = 0;
  for (int step = 0; step < 100; ++step) {
    clock.time += settings.cache_lease / 20;
    renewals += messages_to_read("b", "0") > 0 ? 1 : 0;
  }
  EXPECT_EQ(renewals, 11) << "one for each nine steps, which pass half of the holder's lease";
}

INSTANTIATE_TEST_SUITE_P(Protocols, Cache,
                         testing::Values(ProtocolKind::kPtOcc, ProtocolKind::kTwoPl));

TEST_F(Scene, ACalledBackHolderKeepsOnlyTheRowsThatItIsUsing) {
  open(ProtocolKind::kTwoPl, CacheKind::kRetained);
  ASSERT_EQ(get(remote(), "b"), "0");
  Play& older = play(owner(), [](Play& txn) {
    txn.pause();
    txn.put("b", "older");
  });
  Play& reader = hold(remote(), "b");
  EXPECT_EQ(put(owner(), "d", "1").state, kCommitted);
  const uint64_t before = messages();
  EXPECT_EQ(put(owner(), "f", "1").state, kCommitted);
  EXPECT_EQ(messages(), before) << "the page's lock is gone";
  EXPECT_EQ(put(owner(), "b", "younger").state, kAborted);
  EXPECT_EQ(resume(older), kWaiting);
  EXPECT_EQ(resume(reader), kCommitted);
  EXPECT_EQ(older.state, kCommitted);
}

TEST_F(Scene, ADeclaredReaderOutlastsTheLease) {
  open(ProtocolKind::kTwoPl, CacheKind::kRetained);
  ASSERT_EQ(get(remote(), "b"), "0");
  Play& reader = play(
      remote(),
      [](Play& txn) {
        txn.get("b");
        txn.pause();
      },
      [](Play& txn) { txn.row("b"); });
  clock.time += 2 * settings.cache_lease;
  EXPECT_EQ(put(owner(), "b", "1").state, kAborted);
  EXPECT_EQ(resume(reader), kCommitted);
}

TEST_F(Scene, OneThatRunsAloneWaitsForAnOrderedReaderOfACopy) {
  open(ProtocolKind::kTwoPl, CacheKind::kRetained);
  ASSERT_EQ(get(remote(), "b"), "0");
  LockManager& locks = remote().site.locks->locks();
  const Contender reader{.id = 1, .ordered = 1};
  ASSERT_TRUE(locks.try_share_copy(reader, LockName::of_row(kTree, PartitionId{0}, hash_key("b"))));
  const Play& alone = play(owner(), [](Play& txn) { txn.put("b", "1"); }, {}, /*alone=*/true);
  EXPECT_EQ(alone.state, kWaiting);
  locks.release_all(reader.id);
  settle();
  EXPECT_EQ(alone.state, kCommitted);
}

TEST(Directory, ItCallsBackOnlyAsManyPagesAsItMust) {
  PageDirectory directory(CacheKind::kRetained, PartitionId{0}, 4);
  const auto neighbours = [] { return std::vector<PageRow>(); };
  const auto append = [](const PageRow&) { return true; };
  for (uint64_t row = 0; row < 5; ++row) {
    ASSERT_TRUE(directory.lend(LockName::of_row(kTree, PartitionId{0}, row), {}, {Member::kReader},
                               {neighbours, append}));
  }
  Recall oldest = directory.make_room().value_or(Recall{});
  ASSERT_EQ(oldest.key_hashes, std::vector<uint64_t>{0});
  EXPECT_FALSE(directory.make_room());
  oldest.holders.front().rows = 0;
  directory.end_recall(oldest);
  EXPECT_FALSE(directory.make_room());
}

class Copies : public testing::Test {
 protected:
  static LockName name(uint64_t page) {
    return LockName::of_row(kTree, PartitionId{0}, hash_key(std::to_string(page)));
  }

  // A page of one row of a thousand bytes, whose key is the page's number.
  void keep(uint64_t page, const PageRequest& request) {
    Buffer bytes;
    bytes.put_fixed(PageHeader{{page}});
    bytes.put_fixed(RowState{});
    bytes.put_sized(std::to_string(page));
    bytes.put_sized(std::string(1000, 'v'));
    copies.keep(Member::kOwner, name(page), request, bytes.view());
  }

  bool has(uint64_t page) {
    Buffer value;
    return copies.find(name(page), std::to_string(page), {}, value).has_value();
  }

  CacheMeters meters;
  PageCopies copies{{.cache = CacheKind::kPage, .cache_size = 10'000}, meters};
};

TEST_F(Copies, TheLeastRecentlyUsedPagesMakeRoom) {
  for (uint64_t page = 1; page <= 100; ++page) {
    keep(page, copies.begin_request({}));
    ASSERT_TRUE(has(1));
    ASSERT_LE(meters.bytes, 10'000U);
  }
  EXPECT_FALSE(has(2));
  EXPECT_FALSE(has(90));
  EXPECT_TRUE(has(96));
}

TEST_F(Copies, APageThatARecallHasOvertakenIsNotKept) {
  const PageRequest request = copies.begin_request({});
  copies.drop_page(1);
  keep(1, request);
  keep(2, request);
  EXPECT_FALSE(has(1));
  EXPECT_TRUE(has(2));
}

}  // namespace
}  // namespace tactus
