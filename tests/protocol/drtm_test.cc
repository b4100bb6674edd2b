#include <thread>

#include "server/protocol/drtm/htm.h"
#include "tests/protocol/scene.h"

namespace tactus {
namespace {

TEST(Rtm, RegionsAreAtomicOnRealHardware) {
  if (!rtm_works()) GTEST_SKIP() << "this CPU has no working RTM";
  std::atomic<uint64_t> total = 0;
  const auto count = [&] {
    const auto htm = make_htm(true, nullptr);
    for (int done = 0; done < 100'000;) {
      if (!htm->begin()) continue;
      total.store(total.load(std::memory_order_relaxed) + 1, std::memory_order_relaxed);
      htm->end();
      ++done;
    }
  };
  std::thread other(count);
  count();
  other.join();
  EXPECT_EQ(total, 200'000U);
}

// A model of the hardware that never aborts, and counts the regions that are begun.
class CountedRegions final : public Chaos {
 public:
  bool strikes(Rarity rarity) override {
    asked += rarity == Rarity::kRegionAbort ? 1 : 0;
    return false;
  }
  bool models_rtm() const override { return true; }

  int asked = 0;  // Once as a region begins, and again if it is still open when the procedure ends.
};

class DrtmRegions : public Scene {
 protected:
  void SetUp() override {
    chaos = &regions;
    open(ProtocolKind::kDrtm);
    regions.asked = 0;
  }

  CountedRegions regions;
  int runs = 0;
};

TEST_F(DrtmRegions, ALocalTransactionRunsOnceInOneRegion) {
  const Play& writer = play(owner(), [&](Play& txn) {
    ++runs;
    txn.put("b", txn.get("b") + "1");
  });
  EXPECT_EQ(writer.state, kCommitted);
  EXPECT_EQ(runs, 1);
  EXPECT_EQ(regions.asked, 2);
}

TEST_F(DrtmRegions, ARemoteRowClosesTheRegionAndTheNextAttemptHasIt) {
  const Play& writer = play(remote(), [&](Play& txn) {
    ++runs;
    txn.put("b", txn.get("b") + "1");
  });
  EXPECT_EQ(writer.state, kCommitted);
  EXPECT_EQ(runs, 2);
  EXPECT_EQ(regions.asked, 1 + 2);
  EXPECT_EQ(get(owner(), "b"), "01");
}

TEST_F(DrtmRegions, AWaitClosesTheRegionSoAChangeMeanwhileIsFound) {
  Play& reader = hold(owner(), "b");
  ASSERT_EQ(put(owner(), "b", "1").state, kCommitted);
  EXPECT_EQ(resume(reader), kAborted);
}

TEST_F(DrtmRegions, APieceKeepsItsLocksAndFailsIfOneIsTaken) {
  bool ended = false;
  const auto write_in_a_piece = [&](Play& txn) {
    txn.put("b", "1");
    ended = txn.end_piece();
    if (ended && std::exchange(runs, 1) == 0) txn.pause();
  };
  Play& first = play(owner(), write_in_a_piece);
  ASSERT_TRUE(ended);
  EXPECT_EQ(play(owner(), write_in_a_piece).state, kAborted);
  EXPECT_FALSE(ended);
  EXPECT_EQ(resume(first), kCommitted);
}

// The clock stands still, so no lease ever ends.
class DrtmLeases : public Scene {
 protected:
  void SetUp() override {
    open(ProtocolKind::kDrtm);
    for (Member* member : {&remote(), &owner()}) member->cluster_clock.set({{.at = clock.now()}});
  }

  // A remote run that declares a read of the row, and then writes it.
  Play::State write_what_was_declared_a_read(Epoch snapshot) {
    Play& writer = play(
        remote(), [](Play& txn) { txn.put("b", "1"); }, [](Play& txn) { txn.row("b"); },
        {.snapshot = snapshot});
    return writer.state;
  }
};

TEST_F(DrtmLeases, ALeaseHoldsUpEvenItsHolder) {
  EXPECT_EQ(write_what_was_declared_a_read(kLatest), kAborted);
}

// It has no fallback that waits for a lease, so it would lose to its own for ever.
TEST_F(DrtmLeases, ASnapshotTransactionTakesNone) {
  EXPECT_EQ(write_what_was_declared_a_read(owner().gate.entered()), kCommitted);
}

}  // namespace
}  // namespace tactus
