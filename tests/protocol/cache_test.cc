// The cache's schemes, a step at a time. The scene's three rows share a leaf, and so a page.
#include "server/protocol/two_pl/lock_service.h"
#include "tests/protocol/scene.h"

namespace tactus {
namespace {

using namespace std::chrono_literals;

class Cache : public Scene, public testing::WithParamInterface<ProtocolKind> {
 protected:
  // Whether the remote node reads the row, and commits, without being sent it again.
  bool has_current_copy(const std::string& key) {
    const size_t before = owner().endpoint.body_bytes_sent;
    EXPECT_NE(get(remote(), key), "aborted");
    return owner().endpoint.body_bytes_sent - before < sizeof(RowState);
  }

  uint64_t messages_to_read(const std::string& key, std::string_view expected) {
    const uint64_t before = messages();
    EXPECT_EQ(get(remote(), key), expected);
    return messages() - before;
  }
};

TEST_P(Cache, UnderPageAWriteOutdatesItsNeighbours) {
  open(GetParam(), CacheKind::kPage);
  EXPECT_FALSE(has_current_copy("b"));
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
  const CacheMetrics& metrics = remote().cache;
  EXPECT_EQ((std::array{metrics.hits.load(), metrics.misses.load(), metrics.recalls.load()}),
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
  open(ProtocolKind::kTwoPl, CacheKind::kRetained, /*starts_remote=*/false);
  LockTable table(1, [](unsigned) {});
  NodeCache cache(settings, remote().view, clock, remote().cache, remote().memory);
  LockService service(remote().worker, 0, table, &cache);
  remote().txn.begin({});
  Access* const row = &remote().row(kTree, "b");
  remote().run(&owner(), [&] { service.cache()->client.read(remote().txn, {&row, 1}); });

  const LockRequester reader{.id = 1, .ordered = 1};
  ASSERT_TRUE(service.locks().try_share_copy(reader, lock_name_of(row_name_of(*row))));
  const Play& alone = play(owner(), [](Play& txn) { txn.put("b", "1"); }, {}, {.alone = true});
  EXPECT_EQ(alone.state, kWaiting);
  service.locks().release_all(reader.id);
  service.locks().poll();
  settle();
  EXPECT_EQ(alone.state, kCommitted);
  remote().scheduler.cancel();  // Its fibers use the service.
}

}  // namespace
}  // namespace tactus
