// Compaction and the release of memory, against threads that use the same index.
#include <gtest/gtest.h>

#include <thread>

#include "common/random.h"
#include "server/store/compaction.h"
#include "tests/store/test_store.h"

namespace tactus {
namespace {

constexpr uint64_t kLastingRows = 300;
constexpr uint64_t kRowsPerLasting = 12;  // The others come and go, and leave the spans sparse.
constexpr unsigned kWaves = 12;

std::string key_of(uint64_t number) { return std::string(18, 'k') + number_key(number); }

RowRef latch_key(IndexUser& user, const std::string& key, Stamp& stamp) {
  for (RowRef ref; (ref = user.find(key));) {
    if (const std::optional<Stamp> latched = latch_row(ref)) {
      stamp = *latched;
      return ref;
    }
  }
  return {};
}

void make_waves(Store& store, IndexKind kind) {
  IndexUser user(store, kind);
  for (unsigned wave = 0; wave < kWaves; ++wave) {
    for (uint64_t i = 0; i < kLastingRows * kRowsPerLasting; ++i) {
      if (i % kRowsPerLasting != 0) user.insert(key_of(i), std::string(wave % 3 * size_t{60}, 'w'));
    }
    for (uint64_t i = 0; i < kLastingRows * kRowsPerLasting; ++i) {
      Stamp stamp;
      if (i % kRowsPerLasting != 0) user.erase(latch_key(user, key_of(i), stamp));
    }
    user.allocator.flush();
  }
}

uint64_t compact_once(Store& store, CompactionPass::Scope scope) {
  uint64_t moves = 0;
  for (CompactionPass pass(store, scope); !pass.done();) {
    for (const RowRef ref : pass.step()) {
      const std::optional<Stamp> stamp = latch_row(ref);
      if (stamp) moves += pass.move(*ref.row, *stamp) ? 1 : 0;
    }
  }
  for (int period = 0; period < 10; ++period) store.arena().trim();
  return moves;
}

class CompactionStress : public testing::TestWithParam<IndexKind> {};
INSTANTIATE_TEST_SUITE_P(Store, CompactionStress,
                         testing::Values(IndexKind::kBtree, IndexKind::kHash));

TEST_P(CompactionStress, NoRowIsMissedAndNoWriteIsLost) {
  const auto arena = Arena::create({.limit_bytes = kTestLimitBytes, .span_bytes = 4096}).value();
  Store store(*arena);
  IndexUser user(store, GetParam());
  std::vector<std::string> values(kLastingRows);
  for (uint64_t i = 0; i < kLastingRows; ++i) user.insert(key_of(i * kRowsPerLasting));

  std::atomic<bool> done = false;
  const std::jthread waves([&] {
    make_waves(store, GetParam());
    done = true;
  });
  const std::jthread compactor([&] {
    while (!done) compact_once(store, CompactionPass::Scope::kWastefulRows);
    EXPECT_GE(compact_once(store, CompactionPass::Scope::kAllRows), kLastingRows);
  });

  for (Random random(1); !done;) {
    const uint64_t number = random.below(kLastingRows);
    const std::string key = key_of(number * kRowsPerLasting);
    std::optional<std::string> read;
    for (RowRef ref; !read && (ref = user.find(key));)
      read = read_parts(*arena, ref, RowParts::kValue);
    ASSERT_EQ(read, values[number]) << number;

    const std::string& value = values[number] =
        std::string(random.below(300), static_cast<char>(random.below(256)));
    Stamp stamp;
    const RowRef ref = latch_key(user, key, stamp);
    ASSERT_TRUE(ref) << number;
    write_value(user.allocator, *ref.row, value,
                reserve_value(user.allocator, Budget::kLimited, *ref.row, value.size()).value());
    end_write(*ref.row, Stamp(next(stamp.version()), true));
  }
}

}  // namespace
}  // namespace tactus
