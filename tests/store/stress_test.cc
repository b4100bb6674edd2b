// Readers beside writers that make indexes grow, shrink and trade memory.
#include <gtest/gtest.h>

#include <functional>
#include <thread>

#include "common/random.h"
#include "tests/store/test_store.h"

namespace tactus {
namespace {

#if defined(__SANITIZE_THREAD__) || defined(__SANITIZE_ADDRESS__)
constexpr unsigned kRounds = 6;
#else
constexpr unsigned kRounds = 96;
#endif
constexpr unsigned kWriters = 3;
constexpr uint64_t kKeys = 6000;
constexpr uint64_t kLastingEvery = 200;  // Rows between these come and go, emptying whole leaves.

// Runs each writer once, and each reader over and over until the writers have finished.
void race(const std::function<void(unsigned)>& write, const std::function<void(Random&)>& read) {
  std::atomic<unsigned> writing = kWriters;
  std::vector<std::jthread> threads;
  for (unsigned i = 0; i < kWriters; ++i) {
    threads.emplace_back([&, i] {
      write(i);
      --writing;
    });
    threads.emplace_back([&, i] {
      Random random(i);
      do read(random);
      while (writing != 0 && !testing::Test::HasFailure());
    });
  }
}

struct Shape {
  IndexKind kind;
  unsigned prefix_bytes;
};

class Stress : public testing::TestWithParam<Shape> {
 protected:
  static std::string key(uint64_t number) {
    return std::string(GetParam().prefix_bytes, 'p') + number_key(number);
  }

  // The numbers of those rows that have not been freed.
  std::vector<uint64_t> numbers_of(const std::vector<RowRef>& rows) const {
    std::vector<uint64_t> numbers;
    for (const RowRef ref : rows) {
      if (const auto value = read_parts(*arena_, ref, RowParts::kValue)) {
        numbers.push_back(std::stoull(*value));
      }
    }
    return numbers;
  }

  static void expect_lasting_rows(const std::vector<uint64_t>& numbers, uint64_t from,
                                  uint64_t to) {
    for (uint64_t number = from; number < to; number += kLastingEvery) {
      ASSERT_EQ(std::ranges::count(numbers, number), 1) << number;
    }
  }

  void churn(unsigned writer) {
    for (unsigned round = 0; round < kRounds; ++round) {
      // One writer at a time fills another index, so that freed memory changes hands.
      IndexUser user(store_, GetParam().kind, round % kWriters == writer ? 2 : 1);
      std::vector<RowRef> rows;
      for (uint64_t number = writer; number < kKeys; number += kWriters) {
        if (number % kLastingEvery == 0) continue;
        rows.push_back(user.insert(key(number), std::to_string(number)));
      }
      for (const RowRef ref : rows) {
        ASSERT_EQ(user.find(ref.row->key()).row, ref.row);
        user.erase(ref);
      }
    }
  }

  void check_finds(IndexUser& user, Random& random) {
    for (int i = 0; i < 100; ++i) {
      const uint64_t any = random.below(kKeys);
      const std::array<std::string, 2> keys{key(any - any % kLastingEvery), key(any)};
      std::array<Probe, 2> probes{{{&user.index, hashed(keys[0])}, {&user.index, hashed(keys[1])}}};
      find_all(probes);
      ASSERT_TRUE(probes[0].found);
      ASSERT_EQ(user.find(keys[0]).row, probes[0].found.row);
      for (const RowRef ref : {probes[1].found, user.find(keys[1])}) {
        if (!ref) continue;
        const TableId table = ref.row->table;
        const auto found_key = read_parts(*arena_, ref, RowParts::kKey);
        ASSERT_TRUE(!found_key || (found_key == keys[1] && table == user.table));
      }
    }
  }

  void check_scan(IndexUser& user, Random& random) {
    const uint64_t from = random.below(kKeys / kLastingEvery) * kLastingEvery;
    const uint64_t to = std::min(kKeys, from + random.between(1, 3 * kLastingEvery));
    const bool reverse = random.chance(0.5);
    auto numbers = numbers_of(user.scan({key(from), key(to), 0, reverse}, to - from));
    if (reverse) std::ranges::reverse(numbers);
    ASSERT_EQ(std::ranges::adjacent_find(numbers, std::greater_equal()), numbers.end());
    ASSERT_TRUE(!numbers.empty() && numbers.front() == from && numbers.back() < to);
    expect_lasting_rows(numbers, from, to);
  }

  std::vector<uint64_t> walk_all(const IndexUser& user) const {
    std::vector<uint64_t> numbers;
    for (WalkCursor cursor; !cursor.done;) {
      std::ranges::copy(numbers_of(user.walk(cursor)), std::back_inserter(numbers));
    }
    return numbers;
  }

  std::unique_ptr<Arena> arena_ = make_arena();
  Store store_{*arena_};
};

INSTANTIATE_TEST_SUITE_P(Store, Stress,
                         testing::Values(Shape{IndexKind::kBtree, 0}, Shape{IndexKind::kBtree, 20},
                                         Shape{IndexKind::kHash, 0}));

TEST_P(Stress, ReadersNeverMissALastingRow) {
  IndexUser loader(store_, GetParam().kind);
  for (uint64_t number = 0; number < kKeys; number += kLastingEvery) {
    loader.insert(key(number), std::to_string(number));
  }
  race([&](unsigned writer) { churn(writer); },
       [&](Random& random) {
         IndexUser user(store_, GetParam().kind);
         check_finds(user, random);
         for (int i = 0; i < 10 && GetParam().kind == IndexKind::kBtree; ++i) {
           check_scan(user, random);
         }
         expect_lasting_rows(walk_all(user), 0, kKeys);
       });
  EXPECT_EQ(walk_all(loader).size(), kKeys / kLastingEvery);
}

TEST_P(Stress, RacingInsertsAgreeOnOneRow) {
  std::array<std::vector<Row*>, kWriters> winners;
  race(
      [&](unsigned writer) {
        IndexUser user(store_, GetParam().kind);
        for (uint64_t i = 0; i < kKeys * kRounds / 6; ++i) {
          winners[writer].push_back(user.insert(key(mix(i)), "0").row);
        }
      },
      [&](Random&) {
        if (!arena_->prefault()) std::this_thread::yield();
      });
  for (const std::vector<Row*>& rows : winners) EXPECT_TRUE(rows == winners[0]);
  EXPECT_EQ(walk_all(IndexUser(store_, GetParam().kind)).size(), winners[0].size());
}

TEST(RowStress, ReadersSeeWholeValuesAndLatchesLoseNoWrite) {
  const auto arena = make_arena();
  Store store(*arena);
  const RowRef ref = IndexUser(store, IndexKind::kHash).insert("key", std::string(200, '\xc8'));
  constexpr uint64_t kWrites = uint64_t{kRounds} * 3000;
  race(
      [&](unsigned writer) {
        IndexUser user(store, IndexKind::kHash);
        Random random(writer);
        for (uint64_t i = 0; i < kWrites; ++i) {
          const size_t size = random.below(600);
          user.write(ref, std::string(size, static_cast<char>(size)));
        }
      },
      [&](Random&) {
        const std::string value = read_parts(*arena, ref, RowParts::kValue).value();
        ASSERT_EQ(value, std::string(value.size(), static_cast<char>(value.size())));
      });
  EXPECT_EQ(ref.row->stamp().version(), Version{1 + kWriters * kWrites});
}

}  // namespace
}  // namespace tactus
