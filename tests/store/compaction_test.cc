#include "server/store/compaction.h"

#include <gtest/gtest.h>

#include "common/random.h"
#include "tests/store/test_store.h"

namespace tactus {
namespace {

void compact(Store& store) {
  for (CompactionPass pass(store); !pass.done();) {
    for (const RowRef ref : pass.step()) ASSERT_TRUE(pass.move(*ref.row, latch_row(ref).value()));
  }
}

class Compaction : public testing::TestWithParam<IndexKind> {
 protected:
  static std::string key(uint64_t number) { return std::string(20, 'k') + number_key(mix(number)); }
  static std::string value(uint64_t number, size_t size) {
    return std::string(size, static_cast<char>(number));
  }

  void expect_row(uint64_t number, size_t size) {
    const RowRef ref = user_.find(key(number));
    ASSERT_TRUE(ref) << number;
    ASSERT_EQ(read_parts(*arena_, ref, RowParts::kValue), value(number, size));
  }

  const std::unique_ptr<Arena> arena_ = make_arena();
  Store store_{*arena_};
  IndexUser user_{store_, GetParam()};
};
INSTANTIATE_TEST_SUITE_P(Store, Compaction, testing::Values(IndexKind::kBtree, IndexKind::kHash));

TEST_P(Compaction, PacksTheRowsAndTheIndexThatDeletesHaveLeft) {
  constexpr uint64_t kRows = 60'000;
  const auto size = [](uint64_t number) -> size_t { return number % 97 == 0 ? 6000 : 100; };
  for (uint64_t i = 0; i < kRows; ++i) ASSERT_TRUE(user_.insert(key(i), value(i, size(i))));
  user_.allocator.flush();
  EXPECT_FALSE(is_worth_compacting(store_, 0));
  const Arena::Usage full = arena_->usage();
  for (uint64_t i = 0; i < kRows; ++i) {
    if (i % 50 != 0) user_.erase(user_.find(key(i)));
  }
  user_.allocator.flush();
  EXPECT_GT(arena_->usage().occupied_bytes, full.occupied_bytes / 2);
  EXPECT_TRUE(is_worth_compacting(store_, 0));

  compact(store_);
  compact(store_);  // Joining leaves has freed more nodes.
  EXPECT_LT(arena_->usage().occupied_bytes, full.occupied_bytes / 16);
  EXPECT_LT(arena_->usage().index_bytes, full.index_bytes / 8);
  for (uint64_t i = 0; i < kRows; ++i) {
    if (i % 50 == 0) expect_row(i, size(i));
    ASSERT_EQ(static_cast<bool>(user_.find(key(i))), i % 50 == 0);
  }
}

TEST_P(Compaction, RefitsRowsWhoseValuesHaveShrunk) {
  constexpr uint64_t kRows = 2000;
  for (uint64_t i = 0; i < kRows; ++i)
    ASSERT_TRUE(user_.write(user_.insert(key(i), value(i, 3000)), value(i, 10)));
  compact(store_);
  user_.allocator.flush();
  EXPECT_LT(arena_->used_bytes(), kRows * 200);
  EXPECT_EQ(store_.misfit_estimate(), 0);
  for (uint64_t i = 0; i < kRows; ++i) expect_row(i, 10);
}

TEST_P(Compaction, MovedRowKeepsItsTimesAndItsOldAddressIsRefused) {
  const RowRef old = user_.insert(key(1), value(1, 5000));
  const Stamp stamp = old.row->stamp();
  old.row->rts = 77;
  ASSERT_TRUE(move_row(user_.index, *old.row, latch_row(old).value(), user_.allocator));
  const RowRef moved = user_.find(key(1));
  EXPECT_NE(moved.row, old.row);
  EXPECT_EQ(moved.row->stamp(), stamp);
  EXPECT_EQ(moved.row->rts, 77U);
  EXPECT_EQ(moved.row->lock, 0U);
  expect_row(1, 5000);
  EXPECT_EQ(read_parts(*arena_, old, RowParts::kValue), std::nullopt);

  // Released memory forgets the old row, and must not bring it back.
  user_.erase(moved);
  user_.allocator.flush();
  for (int i = 0; i < 10; ++i) arena_->trim();
  EXPECT_EQ(old.row->incarnation, 0U);
  EXPECT_EQ(latch_row(old), std::nullopt);
  for (uint64_t i = 0; i < 3000; ++i)
    ASSERT_TRUE(user_.insert(key(i), value(i, i < 500 ? 5000 : 8)));
  EXPECT_NE(old.row->incarnation, 0U);
  EXPECT_FALSE(old.current());
  EXPECT_FALSE(moved.current());
}

}  // namespace
}  // namespace tactus
