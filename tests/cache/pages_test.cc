#include <gtest/gtest.h>

#include "common/routing.h"
#include "server/cache/cached_pages.h"
#include "server/cache/page_directory.h"
#include "server/store/store.h"
#include "tests/runtime/manual_clock.h"

namespace tactus {
namespace {

constexpr TableId kTree = make_table_id(3, IndexKind::kBtree);
constexpr NodeId kHolder{1};
constexpr NodeId kPrimary{2};

TEST(Directory, ItCallsBackOnlyAsManyPagesAsItMust) {
  PageDirectory directory(CacheKind::kRetained, PartitionId{0}, 4);
  const auto neighbours = [] { return std::vector<PageRow>(); };
  const auto append = [](const PageRow&) { return true; };
  for (uint64_t row = 0; row < 5; ++row) {
    ASSERT_TRUE(directory.lend(RowName::of(kTree, PartitionId{0}, row), {}, {kHolder},
                               {neighbours, append}));
  }
  Recall oldest = directory.make_room().value_or(Recall{});
  ASSERT_EQ(oldest.key_hashes, std::vector<uint64_t>{0});
  EXPECT_FALSE(directory.make_room());
  oldest.holders.front().rows = 0;
  directory.end_recall(oldest);
  EXPECT_FALSE(directory.make_room());
}

TEST(CacheMemory, PagesAndDirectoriesKeepToTheAllowanceAndAreReported) {
  const auto arena = Arena::create({.limit_bytes = 8 << 20}).value();
  const Store store(*arena);
  const ManualClock clock;
  VersionStore versions(clock, std::chrono::seconds(1), nullptr);
  MemoryBudget memory(store, versions);
  const uint64_t most = allowance::cache(memory.limit());
  {
    CacheMetrics metrics;
    CachedPages pages({.cache = CacheKind::kPage}, metrics, &memory);
    PageDirectory directory(CacheKind::kPage, PartitionId{0}, SIZE_MAX / 4, pages.most_bytes(),
                            &memory);
    const auto neighbours = [] { return std::vector<PageRow>(); };
    const auto append = [](const PageRow&) { return true; };
    for (uint64_t page = 1; page <= 20'000; ++page) {
      const RowName row = RowName::of(kTree, PartitionId{0}, page);
      ASSERT_TRUE(directory.lend(row, {}, {kHolder}, {neighbours, append}));
      directory.make_room();
      Buffer bytes;
      bytes.put_fixed(PageHeader{{page}});
      pages.keep(kPrimary, row, pages.begin_request({}), bytes.view());
      ASSERT_LE(memory.reported(MemoryUse::kCache), most);
    }
    EXPECT_GT(memory.reported(MemoryUse::kCache), most * 3 / 4);
  }
  EXPECT_EQ(memory.reported(MemoryUse::kCache), 0);
}

class Pages : public testing::Test {
 protected:
  static RowName name(uint64_t page) {
    return RowName::of(kTree, PartitionId{0}, hash_key(std::to_string(page)));
  }

  // A page of one row of a thousand bytes, whose key is the page's number.
  void keep(uint64_t page, const PageRequest& request) {
    Buffer bytes;
    bytes.put_fixed(PageHeader{{page}});
    bytes.put_fixed(RowState{});
    bytes.put_sized(std::to_string(page));
    bytes.put_sized(std::string(1000, 'v'));
    pages.keep(kPrimary, name(page), request, bytes.view());
  }

  bool has(uint64_t page) {
    Buffer value;
    return pages.find(name(page), std::to_string(page), {}, value).has_value();
  }

  CacheMetrics metrics;
  CachedPages pages{{.cache = CacheKind::kPage, .cache_size = 10'000}, metrics};
};

TEST_F(Pages, TheLeastRecentlyUsedPagesMakeRoom) {
  for (uint64_t page = 1; page <= 100; ++page) {
    keep(page, pages.begin_request({}));
    ASSERT_TRUE(has(1));
    ASSERT_LE(metrics.bytes, 10'000U);
  }
  EXPECT_FALSE(has(2));
  EXPECT_FALSE(has(90));
  EXPECT_TRUE(has(96));
}

TEST_F(Pages, APageThatARecallHasOvertakenIsNotKept) {
  const PageRequest request = pages.begin_request({});
  pages.drop_page(1);
  keep(1, request);
  keep(2, request);
  EXPECT_FALSE(has(1));
  EXPECT_TRUE(has(2));
}

}  // namespace
}  // namespace tactus
