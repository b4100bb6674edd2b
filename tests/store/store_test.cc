// The arena, rows, the use of memory, and the view from a peer.
#include <gtest/gtest.h>
#include <sys/mman.h>

#include <set>

#include "common/random.h"
#include "server/store/remote_hash.h"
#include "tactus/limits.h"
#include "tests/store/test_store.h"

namespace tactus {
namespace {

constexpr uint64_t kMiB = 1 << 20;

TEST(SizeClass, IsTheSmallestThatFits) {
  for (size_t bytes = sizeof(Row); bytes <= kMaxRowSlotBytes; ++bytes) {
    ASSERT_GE(bytes_of(row_class(bytes)), bytes);
    ASSERT_LT(RowLadder::bytes_at(raw(row_class(bytes)) - 1), bytes);
  }
  for (size_t bytes = 1; bytes <= kMaxValueBlockBytes; bytes += 1 + bytes / 500) {
    ASSERT_GE(bytes_of(value_class(bytes)), bytes);
    ASSERT_LE(bytes_of(value_class(bytes)), bytes + bytes / 8 + 15);
    ASSERT_EQ(value_class(bytes_of(value_class(bytes))), value_class(bytes));
  }
}

TEST(Arena, RefusesALimitThatItCannotKeep) {
  for (const uint64_t limit : {uint64_t{0}, kMaxArenaBytes, ~uint64_t{0}}) {
    const auto arena = Arena::create({.limit_bytes = limit});
    ASSERT_FALSE(arena.ok());
    EXPECT_EQ(arena.error().code, ErrorCode::kInvalidArgument);
    EXPECT_NE(arena.error().message.find(std::to_string(limit)), std::string::npos);
  }
}

TEST(Arena, SharedOneCanBeMappedAgain) {
  EXPECT_LT(make_arena()->fd(), 0);
  const auto arena = Arena::create({.limit_bytes = kMiB, .shared = true}).value();
  void* view = mmap(nullptr, arena->size(), PROT_READ, MAP_SHARED, arena->fd(), 0);
  ASSERT_NE(view, MAP_FAILED);
  arena->epoch_word() = 42;
  EXPECT_EQ(static_cast<const uint64_t*>(view)[raw(kEpochWordOffset) / 8], 42U);
  munmap(view, arena->size());
}

TEST(Arena, PrefaultsAMarginAndKeepsWhatIsThere) {
  for (const bool shared : {false, true}) {
    const auto arena = Arena::create({.limit_bytes = 1024 * kMiB, .shared = shared}).value();
    arena->epoch_word() = 42;
    unsigned chunks = 0;
    while (arena->prefault()) ++chunks;
    EXPECT_GT(chunks, 0U);
    EXPECT_LT(chunks, 8U);
    EXPECT_EQ(arena->epoch_word(), 42U);
    Allocator(*arena).allocate(value_class(8 * kMiB), Budget::kLimited);
    EXPECT_TRUE(arena->prefault());
  }
}

std::vector<Offset> allocate_all(Allocator& allocator, SizeClass size_class,
                                 Budget budget = Budget::kLimited) {
  std::vector<Offset> blocks;
  for (Offset block; (block = allocator.allocate(size_class, budget)) != Offset{};) {
    blocks.push_back(block);
  }
  return blocks;
}

TEST(Arena, EachBudgetStopsWhereItShould) {
  const auto arena = Arena::create({.limit_bytes = 4 * kMiB, .headroom_bytes = 2 * kMiB}).value();
  Allocator allocator(*arena);
  allocate_all(allocator, row_class(200));
  EXPECT_NEAR(arena->used_bytes(), 4 * kMiB, 65536);
  allocate_all(allocator, row_class(200), Budget::kHeadroom);
  EXPECT_NEAR(arena->used_bytes(), 6 * kMiB, 65536);
  for (int i = 0; i < 20; ++i)
    ASSERT_NE(allocator.allocate(value_class(kMiB), Budget::kUnlimited), Offset{});
}

// The pages that the system holds for the arena.
uint64_t bytes_in_core(const Arena& arena) {
  std::vector<unsigned char> pages(arena.size() / 4096);
  EXPECT_EQ(mincore(arena.base(), arena.size(), pages.data()), 0);
  return 4096 * std::ranges::count_if(pages, [](unsigned char page) { return (page & 1) != 0; });
}

void fill_and_empty(Arena& arena, SizeClass size_class) {
  Allocator allocator(arena);
  std::vector<Offset> blocks = allocate_all(allocator, size_class);
  EXPECT_GT(blocks.size() * bytes_of(size_class), arena.limit_bytes() - kMiB);
  std::ranges::sort(blocks);
  for (size_t i = 0; i < blocks.size(); ++i) {
    ASSERT_TRUE(i == 0 || raw(blocks[i]) >= raw(blocks[i - 1]) + bytes_of(size_class));
    std::fill_n(arena.at<char>(blocks[i]), bytes_of(size_class), 'v');
    allocator.free(size_class, blocks[i]);
  }
}

constexpr std::array kManyClasses{row_class(100),       value_class(900'000), row_class(1000),
                                  kTreeNodeClass,       value_class(5000),    row_class(3000),
                                  kOverflowBucketClass, value_class(70'000),  row_class(200)};

TEST(Arena, FreeMemoryServesAnySizeAndGoesBackToTheSystem) {
  constexpr uint64_t kLimit = 16 * kMiB;
  for (const bool shared : {false, true}) {
    const auto arena = Arena::create({.limit_bytes = kLimit, .shared = shared}).value();
    for (const SizeClass size_class : kManyClasses) {
      fill_and_empty(*arena, size_class);
      EXPECT_LT(bytes_in_core(*arena), kLimit + 4 * kMiB);
    }
    for (int i = 0; i < 10; ++i) arena->trim();
    EXPECT_LT(bytes_in_core(*arena), kMiB);
    EXPECT_EQ(arena->usage().occupied_bytes, 0U);
  }
}

TEST(Arena, RowsAddressesNeverServeAnotherSize) {
  const auto arena = Arena::create({.limit_bytes = 4 * kMiB}).value();
  Allocator allocator(*arena, /*caches=*/false);
  const std::vector<Offset> rows = allocate_all(allocator, row_class(100));
  for (const Offset row : rows) allocator.free(row_class(100), row);
  for (const SizeClass other : std::span(kManyClasses).subspan(1)) fill_and_empty(*arena, other);
  for (const Offset row : rows) ASSERT_EQ(arena->at<Row>(row)->incarnation, 0U);
}

TEST(Arena, PinnedOneReusesAddressesOnceItMayForgetTheirClasses) {
  constexpr uint64_t kLimit = 16 * kMiB;
  const auto arena = Arena::create({.limit_bytes = kLimit, .pinned_bytes = 24 * kMiB}).value();
  fill_and_empty(*arena, row_class(100));
  arena->trim();
  EXPECT_FALSE(arena->has_addresses_for(kLimit / 2, 0));
  EXPECT_GE(arena->usage().class_bound_bytes, kLimit - kMiB);
  for (const SizeClass size_class : kManyClasses) {
    arena->forget_classes();
    ASSERT_TRUE(arena->has_addresses_for(kLimit, kMiB));
    const Offset slot =
        Allocator(*arena, /*caches=*/false).allocate(row_class(500), Budget::kLimited);
    EXPECT_EQ(arena->at<Row>(slot)->incarnation, 0U);
    Allocator(*arena).free(row_class(500), slot);
    fill_and_empty(*arena, size_class);
  }
}

TEST(Row, KeepsValuesOfEverySizeAndLeaksNothing) {
  const auto arena = make_arena();
  {
    Allocator allocator(*arena);
    Store store(*arena);
    IndexUser user(store, IndexKind::kHash);
    for (const size_t first_size : {size_t{0}, size_t{100}, kMaxInlineValueBytes, kMaxValueBytes}) {
      Row* row = make_row(allocator, Budget::kLimited, TableId{7}, "key", first_size, 5);
      const RowRef ref{row, row->incarnation};
      EXPECT_EQ(row->lock, 5U);
      EXPECT_EQ(row->stamp(), Stamp());
      for (const size_t size : {0, 8, 100, 14, 4096, 4097, 4100, 1 << 20, 5000, 1, 9000}) {
        std::string value(size, static_cast<char>(size));
        ASSERT_TRUE(user.write(ref, value));
        if (size > 2) patch_value(*arena, *row, size - 2, "ab");
        if (size > 2) value.replace(size - 2, 2, "ab");
        EXPECT_EQ(value_of(*arena, *row), value);
        EXPECT_EQ(read_parts(*arena, ref, RowParts::kValue), value);
        EXPECT_EQ(read_parts(*arena, ref, RowParts::kKeyAndValue), "key" + value);
      }
      EXPECT_EQ(read_parts(*arena, ref, RowParts::kKey), "key");
      EXPECT_EQ(read_parts(*arena, ref, RowParts::kNone), "");
      EXPECT_EQ(reserve_value(allocator, Budget::kLimited, *row, 9001), Offset{});
      free_row(allocator, *row);
    }
  }
  EXPECT_EQ(arena->used_bytes(), 0U);
}

TEST(Row, StaleReferenceIsRefusedEvenAfterReuse) {
  const auto arena = make_arena();
  Store store(*arena);
  IndexUser user(store, IndexKind::kBtree);
  const RowRef stale = user.insert("a", "1");
  ASSERT_TRUE(latch_row(stale));
  user.erase(stale);
  EXPECT_EQ(latch_row(stale), std::nullopt);
  EXPECT_EQ(stale.row->lock, kFreeRowLock);
  EXPECT_EQ(read_parts(*arena, stale, RowParts::kValue), std::nullopt);
  ASSERT_EQ(user.insert("a", "2").row, stale.row);
  EXPECT_EQ(read_parts(*arena, stale, RowParts::kValue), std::nullopt);
  EXPECT_EQ(latch_row(stale), std::nullopt);
}

class EitherIndex : public testing::TestWithParam<IndexKind> {};
INSTANTIATE_TEST_SUITE_P(Store, EitherIndex, testing::Values(IndexKind::kBtree, IndexKind::kHash));

TEST_P(EitherIndex, StopsAtTheLimitAndRecoversByDeleting) {
  const auto arena = make_arena(2 * kMiB);
  Store store(*arena);
  IndexUser user(store, GetParam());
  EXPECT_EQ(arena->used_bytes(), 0U);
  const auto key = [](uint64_t i) { return std::string(20, 'k') + number_key(mix(i)); };
  uint64_t rows = 0;
  while (user.insert(key(rows))) ++rows;
  EXPECT_GE(arena->used_bytes(), 2 * kMiB);
  EXPECT_LT(arena->used_bytes(), 2 * kMiB + kMiB / 32);
  EXPECT_FALSE(user.find(key(rows)));

  for (const uint64_t end = rows + 5000; rows < end; ++rows) {
    ASSERT_TRUE(user.insert(key(rows), "", Budget::kHeadroom));
  }
  for (uint64_t i = 0; i < rows; ++i) ASSERT_TRUE(user.find(key(i)));
  for (uint64_t i = 0; i < rows / 2; ++i) user.erase(user.find(key(i)));

  EXPECT_TRUE(user.insert(key(0)));
}

TEST_P(EitherIndex, RefusedInsertChangesNothing) {
  const auto arena = make_arena(kMiB);
  Store store(*arena);
  IndexUser user(store, GetParam());
  Allocator other(*arena);
  user.insert("first");
  other.allocate(value_class(kMiB), Budget::kHeadroom);
  std::vector<std::pair<std::string, Row*>> outcomes;
  for (uint64_t i = 0; i < 2000; ++i) {
    const std::string key = std::string(20, 'k') + number_key(mix(i));
    Row* row = make_row(other, Budget::kHeadroom, user.table, key, 0, 0);
    outcomes.emplace_back(
        key, user.index.insert(hashed(key), *row, user.allocator, Budget::kLimited, user.hint).row);
  }
  EXPECT_EQ(outcomes.back().second, nullptr);
  for (const auto& [key, row] : outcomes) ASSERT_EQ(user.find(key).row, row);
}

TEST_P(EitherIndex, QueueRunsInConstantMemoryAcrossAllocators) {
  const auto arena = make_arena();
  Store store(*arena);
  IndexUser producer(store, GetParam());
  IndexUser consumer(store, GetParam());
  const auto key = [](uint64_t i) { return number_key(i % 10) + number_key(i); };
  constexpr uint64_t kLength = 5000;
  for (uint64_t i = 0; i < 40 * kLength; ++i) {
    ASSERT_TRUE(producer.insert(key(i)));
    if (i >= kLength) consumer.erase(consumer.find(key(i - kLength)));
  }
  EXPECT_LT(arena->usage().resident_bytes, kLength * 200);
}

TEST_P(EitherIndex, ShrinksWhenEmptiedAndRegrowsInTheSameMemory) {
  const auto arena = make_arena();
  Store store(*arena);
  std::vector<uint64_t> resident;
  for (int round = 0; round < 2; ++round) {
    {
      IndexUser user(store, GetParam());
      for (uint64_t i = 0; i < 30'000; ++i) user.insert(number_key(mix(i)));
      for (uint64_t i = 0; i < 30'000; ++i) user.erase(user.find(number_key(mix(i))));
    }
    EXPECT_LE(arena->used_bytes(), 2048U);
    resident.push_back(arena->usage().resident_bytes);
  }
  EXPECT_EQ(resident[0], resident[1]);
}

TEST_P(EitherIndex, EncodedCursorGoesOnInAnotherCopy) {
  const auto arena = make_arena();
  Store store(*arena);
  std::array<IndexUser, 2> copies{{{store, GetParam(), 1}, {store, GetParam(), 2}}};
  constexpr uint64_t kRows = 3000;
  for (uint64_t i = 0; i < kRows; ++i) copies[0].insert(number_key(i));
  // The same rows, left over in a larger table.
  for (uint64_t i = 3 * kRows; i-- > 0;) copies[1].insert(number_key(i));
  for (uint64_t i = kRows; i < 3 * kRows; ++i) copies[1].erase(copies[1].find(number_key(i)));

  std::set<std::string_view> seen;
  WalkCursor cursor;
  for (size_t turn = 0; !cursor.done; ++turn) {
    for (const RowRef ref : copies[turn % 2].walk(cursor)) {
      ASSERT_TRUE(seen.insert(ref.row->key()).second);
    }
    const std::string bytes = cursor.encode();
    EXPECT_FALSE(WalkCursor::decode(bytes.substr(0, bytes.size() - 1)));
    EXPECT_FALSE(WalkCursor::decode(bytes + "x"));
    cursor = WalkCursor::decode(bytes).value();
  }
  EXPECT_EQ(seen.size(), kRows);
  EXPECT_FALSE(WalkCursor::decode(WalkCursor{false, WalkCursor::kPositions + 1}.encode()));
}

TEST(BTree, AscendingStreamsLeaveFullLeaves) {
  for (const uint64_t streams : {1, 10}) {
    const auto arena = make_arena();
    Store store(*arena);
    IndexUser user(store, IndexKind::kBtree);
    Random random(1);
    constexpr uint64_t kRows = 100'000;
    for (uint64_t i = 0; i < kRows; ++i) user.insert(number_key(random.below(streams) << 32 | i));
    // A slot takes 64 bytes, and a thirty-fourth of a leaf 30.
    EXPECT_LT(arena->used_bytes(), kRows * (64 + 33)) << streams;
  }
}

TEST(BTree, HintFromAnotherTreeIsHarmless) {
  const auto arena = make_arena();
  Store store(*arena);
  IndexUser first(store, IndexKind::kBtree, 1);
  IndexUser second(store, IndexKind::kBtree, 2);
  first.insert("a");
  second.insert("b");
  second.hint = first.hint;
  EXPECT_FALSE(second.find("a"));
}

// Large enough that splits go by tags alone.
TEST(HashTable, LargeOneIsCompactAndFindsEveryRow) {
  const auto arena = make_arena(2 * kTestLimitBytes);
  Store store(*arena);
  IndexUser user(store, IndexKind::kHash);
  constexpr uint64_t kRows = 10'000'000 / 32;
  const auto key = [](uint64_t i) { return "user" + std::to_string(mix(i) >> 1); };
  const std::string value(100, 'v');
  uint64_t payload_bytes = 0;
  for (uint64_t i = 0; i < kRows; ++i) {
    payload_bytes += user.insert(key(i), value).row->key().size() + value.size();
  }
  for (uint64_t i = 0; i < kRows; ++i) ASSERT_TRUE(user.find(key(i)));
  EXPECT_LT(arena->usage().resident_bytes, payload_bytes * 8 / 5);
}

TEST(HashTable, WalksAChainLongerThanItsBuffer) {
  const auto arena = make_arena();
  Store store(*arena);
  IndexUser user(store, IndexKind::kHash);
  std::multiset<Row*> inserted;
  for (uint64_t i = 0; inserted.size() < 300; ++i) {
    if (hash_key(number_key(i)) % 256 == 5) inserted.insert(user.insert(number_key(i)).row);
  }
  std::multiset<Row*> seen;
  for (WalkCursor cursor; !cursor.done;) {
    for (const RowRef ref : user.walk(cursor)) seen.insert(ref.row);
  }
  EXPECT_EQ(seen, inserted);
}

TEST(Store, FindsAllAcrossMixedAndEmptyIndexes) {
  const auto arena = make_arena();
  Store store(*arena);
  std::array<IndexUser, 4> users{{{store, IndexKind::kBtree, 1},
                                  {store, IndexKind::kHash, 1},
                                  {store, IndexKind::kBtree, 2},
                                  {store, IndexKind::kHash, 2}}};
  std::vector<std::string> keys(10'000);
  std::vector<Probe> probes;
  std::vector<Row*> wanted;
  for (uint64_t i = 0; i < keys.size(); ++i) {
    keys[i] = number_key(mix(i));
    wanted.push_back(i % 4 < 2 && i % 3 != 0 ? users[i % 4].insert(keys[i]).row : nullptr);
    probes.push_back({&users[i % 4].index, hashed(keys[i])});
  }
  find_all(probes);
  for (size_t i = 0; i < keys.size(); ++i) ASSERT_EQ(probes[i].found.row, wanted[i]) << i;
}

// Searches that take turns add more to one burst than it holds.
TEST(Store, SearchesShareABurstWithThoseThatRunBetweenTheirSteps) {
  const auto arena = make_arena();
  Store store(*arena);
  std::array<IndexUser, 2> users{{{store, IndexKind::kBtree}, {store, IndexKind::kHash}}};
  std::vector<std::string> keys(3000);
  std::vector<Probe> probes;
  std::vector<Row*> wanted;
  for (uint64_t i = 0; i < keys.size(); ++i) {
    keys[i] = number_key(mix(i));
    wanted.push_back(i % 7 != 0 ? users[i % 2].insert(keys[i], std::string(i, 'v')).row : nullptr);
    probes.push_back({&users[i % 2].index, hashed(keys[i])});
  }
  struct Others final : OtherWork {
    void run_meanwhile() override {
      const std::span<Probe> share = rest.first(std::min<size_t>(rest.size(), 100));
      rest = rest.subspan(share.size());
      find_all(share, burst, this);
    }
    std::span<Probe> rest;
    Prefetches burst;
  } others;
  others.rest = probes;
  others.run_meanwhile();
  for (size_t i = 0; i < keys.size(); ++i) ASSERT_EQ(probes[i].found.row, wanted[i]) << i;
}

TEST(ShortBytes, CopyAndCompareExactlyTheirBytes) {
  std::string text;
  for (size_t size = 0; size < 200; text += static_cast<char>('0' + size++ % 70)) {
    std::string copy(size + 2, '!');
    copy_medium(copy.data() + 1, text);
    ASSERT_EQ(copy, '!' + text + '!');
    ASSERT_TRUE(same_short(copy.data() + 1, text));
    for (size_t at = 1; at <= size; ++at) {
      const char right = std::exchange(copy[at], '!');
      ASSERT_FALSE(same_short(copy.data() + 1, text)) << at << " of " << size;
      copy[at] = right;
    }
  }
}

TEST(Store, ListsCachesAndDiscardsIndexes) {
  const auto arena = make_arena();
  Store store(*arena);
  IndexCache cache(store);
  const IndexCache::Entry* first = &cache.get(TableId{0}, PartitionId{0});
  for (uint32_t i = 300; i-- > 0;) {
    const TableId table{i / 3};
    const auto partition = static_cast<PartitionId>(i % 3);
    ASSERT_EQ(cache.index(table, partition), &store.index(table, partition));
    ASSERT_EQ(cache.get(table, partition).index.get(), &store.index(table, partition));
    ASSERT_EQ(cache.get(table, partition).index->kind(), index_kind_of(table));
  }
  EXPECT_EQ(&cache.get(TableId{0}, PartitionId{0}), first);

  cache.clear();
  store.discard_partition(PartitionId{1});
  EXPECT_TRUE(store.retire_if_empty(TableId{0}, PartitionId{0}));
  EXPECT_TRUE(store.retire_if_empty(TableId{0}, PartitionId{2}));
  const std::vector<StoredIndex> left = store.indexes();
  ASSERT_EQ(left.size(), 198U);
  EXPECT_EQ(left[1].table, TableId{1});
  EXPECT_EQ(left[1].partition, PartitionId{2});
  Allocator allocator(*arena);
  unsigned freed = 0;
  while (store.free_discarded(allocator)) ++freed;
  EXPECT_EQ(freed, 102U);
}

TEST(Store, RetiresAnIndexOnceItIsEmptyAndNoCacheHoldsIt) {
  const auto arena = make_arena();
  Store store(*arena);
  IndexUser user(store, IndexKind::kHash);
  const RowRef row = user.insert("a");
  EXPECT_FALSE(store.retire_if_empty(user.table, {}));
  user.erase(row);

  IndexCache cache(store);
  cache.get(user.table, {});
  EXPECT_FALSE(store.retire_if_empty(user.table, {}));
  EXPECT_TRUE(cache.refresh());
  EXPECT_FALSE(store.retire_if_empty(user.table, {}));
  cache.refresh();
  EXPECT_TRUE(store.retire_if_empty(user.table, {}));
  while (store.free_discarded(user.allocator)) continue;
  user.allocator.flush();
  EXPECT_EQ(arena->used_bytes() + store.heap_bytes(), 0U);
}

// Searches as a peer does, checking that every location is a row's slot.
Row* find_remotely(const Arena& arena, const HashShape& shape, const std::string& key) {
  const uint64_t hash = hash_key(key);
  Offset bucket = shape.bucket_of(hash);
  for (int links = 0; links < 8 && bucket != Offset{}; ++links) {
    const BucketMatches matches = match_bucket(
        std::span<const char, kBucketBytes>(arena.at<char>(bucket), kBucketBytes), hash);
    for (const RowLocation& location : std::span(matches.rows).first(matches.count)) {
      Row* row = arena.at<Row>(location.offset);
      EXPECT_EQ(row->slot_size, location.slot_size);
      if (row->lock != kFreeRowLock && row->key() == key) return row;
    }
    bucket = matches.overflow;
  }
  return nullptr;
}

TEST(RemoteHash, FindsEveryRowByAFreshShapeAndIsSafeByAStaleOne) {
  const auto arena = make_arena();
  Store store(*arena);
  IndexUser user(store, IndexKind::kHash);
  EXPECT_FALSE(shape_of(user.index).known());
  std::vector<HashShape> shapes;
  constexpr uint64_t kRows = 3200;
  for (uint64_t i = 0; i < kRows; ++i) {
    user.insert(number_key(i), std::string(i % 2000, 'v'));
    if (i % 385 != 0) continue;  // Some of these fall in the middle of a resize.
    shapes.push_back(shape_of(user.index));
    for (uint64_t j = 0; j < i + 10; ++j) {
      ASSERT_EQ(find_remotely(*arena, shapes.back(), number_key(j)), user.find(number_key(j)).row);
    }
  }
  for (uint64_t i = 10; i < kRows; ++i) user.erase(user.find(number_key(i)));
  for (const HashShape& shape : shapes) {
    for (uint64_t i = 10; i < kRows; ++i) {
      ASSERT_EQ(find_remotely(*arena, shape, number_key(i)), nullptr);
    }
  }
}

TEST(RemoteHash, CacheIsBoundedAndKeepsNodesAndTablesApart) {
  constexpr NodeId kNode{1};
  constexpr TableId kTable{3};
  LocationCache cache(64);
  EXPECT_FALSE(cache.find(kNode, kTable, 9));
  cache.remember(kNode, kTable, 9, {Offset{1024}, 64});
  cache.remember(kNode, kTable, 9, {Offset{2048}, 160});
  EXPECT_EQ(cache.find(kNode, kTable, 9).offset, Offset{2048});
  EXPECT_EQ(cache.find(kNode, kTable, 9).slot_size, 160);
  EXPECT_FALSE(cache.find(NodeId{2}, kTable, 9));
  EXPECT_FALSE(cache.find(kNode, TableId{5}, 9));
  cache.forget(kNode, kTable, 9);
  EXPECT_FALSE(cache.find(kNode, kTable, 9));

  unsigned kept = 0;
  for (uint64_t i = 0; i < 1000; ++i) cache.remember(kNode, kTable, i, {Offset{1024}, 64});
  for (uint64_t i = 0; i < 1000; ++i) kept += cache.find(kNode, kTable, i) ? 1 : 0;
  EXPECT_EQ(kept, 64U);
  EXPECT_TRUE(cache.find(kNode, kTable, 999));
  cache.clear();
  EXPECT_FALSE(cache.find(kNode, kTable, 999));
}

}  // namespace
}  // namespace tactus
