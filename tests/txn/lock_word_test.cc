#include "server/txn/lock_word.h"

#include <gtest/gtest.h>

#include "tests/runtime/manual_clock.h"

namespace tactus {
namespace {

using namespace std::chrono_literals;

class Words : public testing::Test {
 protected:
  Words() { cluster.set({{.at = clock.time, .offset = -5h, .error = 100us}}); }
  LockWords in_view(uint64_t view) const { return {ViewNumber{view}, NodeId{1}, 0, cluster}; }

  ManualClock clock;
  ClusterClock cluster{clock};
};

TEST_F(Words, ALockIsVoidOnlyInALaterView) {
  const uint64_t lock = in_view(5).next_lock();
  clock.time += 24h;
  for (const uint64_t view : {4, 5}) {
    EXPECT_TRUE(in_view(view).is_locked(lock, 0));
    EXPECT_FALSE(in_view(view).is_free(lock));
  }
  EXPECT_FALSE(in_view(6).is_locked(lock, 0));
  EXPECT_TRUE(in_view(6).is_free(lock));
  EXPECT_FALSE(in_view(6).is_free(kFreeRowLock));
}

TEST_F(Words, ALongRunKeepsItsLockToItselfWhenTheSerialsWrap) {
  LockWords words = in_view(5);
  const uint64_t long_run = words.replace_lock(0);
  uint64_t short_run = 0;
  int clashes = 0;
  for (int run = 0; run < 17'000'000; ++run) {
    short_run = words.replace_lock(short_run);
    clashes += short_run == long_run ? 1 : 0;
  }
  EXPECT_EQ(clashes, 0);
}

TEST_F(Words, ALeaseIsNeitherHeldNorFreeWithinDeltaOfItsEnd) {
  const LockWords words = in_view(5);
  const uint64_t lease = *words.new_lease(2ms);
  const Instant end = clock.time + 2ms;
  EXPECT_FALSE(words.is_locked(lease, 0));
  for (const auto& [time, holds, free] :
       {std::tuple(end - 101us, true, false), std::tuple(end - 99us, false, false),
        std::tuple(end + 99us, false, false), std::tuple(end + 101us, false, true)}) {
    clock.time = time;
    EXPECT_EQ(words.lease_holds(lease, *words.time()), holds);
    EXPECT_EQ(words.is_free(lease), free);
  }
  EXPECT_FALSE(in_view(4).is_free(lease)) << "an evicted node must not end a later view's lease";
}

TEST_F(Words, AnOldLeaseWhoseEndWrapsAroundHoldsWritersOffOnlyBriefly) {
  const LockWords words = in_view(5);
  const uint64_t lease = *words.new_lease(2ms);
  clock.time += std::chrono::microseconds(uint64_t{1} << 40) - 2s;
  cluster.set({{.at = clock.time, .error = 100us}});
  EXPECT_TRUE(words.is_free(lease));
  EXPECT_FALSE(words.lease_holds(lease, *words.time()));
}

TEST_F(Words, AWideOrMissingBoundGivesNoLease) {
  cluster.set({{.at = clock.time, .error = 100us, .wander_ppm = 100}});
  EXPECT_TRUE(in_view(5).new_lease(2ms));
  clock.time += 5s;
  EXPECT_FALSE(in_view(5).new_lease(2ms));
  cluster.set(std::nullopt);
  EXPECT_FALSE(in_view(5).new_lease(2ms));
}

}  // namespace
}  // namespace tactus
