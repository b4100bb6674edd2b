#include <gtest/gtest.h>

#include <filesystem>
#include <thread>

#include "server/txn/fetch.h"
#include "server/txn/locking.h"
#include "server/txn/protocol.h"
#include "server/txn/region.h"
#include "tests/txn/scene.h"

namespace tactus {
namespace {

using namespace std::chrono_literals;

TEST(Scheduler, AFiberMayWaitInsideACatchBlock) {
  Scheduler scheduler(host_clock());
  std::vector<int> rethrown;
  for (const int number : {1, 2}) {
    scheduler.spawn([&, number] {
      try {
        try {
          throw number;
        } catch (int) {
          scheduler.yield();
          throw;
        }
      } catch (int caught) {
        rethrown.push_back(caught);
      }
    });
  }
  while (scheduler.run()) {
  }
  EXPECT_EQ(rethrown, (std::vector{1, 2}));
}

TEST(Scheduler, CancellingUnwindsWaitingFibersAndStartsNoOthers) {
  ManualClock clock;
  Scheduler scheduler(clock);
  const auto token = std::make_shared<int>();
  scheduler.spawn([&] {
    const std::vector held{token};
    scheduler.sleep(1h);
    FAIL() << "woke early";
  });
  scheduler.run();
  EXPECT_EQ(scheduler.due(), clock.time + 1h);
  EXPECT_EQ(token.use_count(), 2);
  scheduler.spawn([] { FAIL() << "started"; });
  scheduler.cancel();
  EXPECT_EQ(token.use_count(), 1);
}

TEST(Scheduler, ATimedWaitEndsAtItsTimeOrWhenResumedAndOnlyOnce) {
  ManualClock clock;
  Scheduler scheduler(clock);
  int waits = 0;
  Fiber& fiber = scheduler.spawn([&] {
    for (; waits < 2; ++waits) scheduler.suspend_until(clock.time + 1h);
    scheduler.suspend();
    FAIL() << "an old alarm woke it";
  });
  scheduler.run();
  clock.time += 1min;
  scheduler.resume(fiber);
  scheduler.run();
  EXPECT_EQ(scheduler.due(), clock.time + 1h);
  clock.time += 1h;
  scheduler.run();
  EXPECT_EQ(waits, 2);
  EXPECT_EQ(scheduler.due(), kNever);
  EXPECT_FALSE(scheduler.run());
}

class Words : public testing::Test {
 protected:
  Words() { cluster.set({{.at = clock.time, .offset = -5h, .error = 100us}}); }
  LockWords in_view(uint64_t view) const { return {ViewNumber{view}, NodeId{1}, 0, cluster, 2ms}; }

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
  const uint64_t lease = *words.new_lease();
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
  const uint64_t lease = *words.new_lease();
  clock.time += std::chrono::microseconds(uint64_t{1} << 40) - 2s;
  cluster.set({{.at = clock.time, .error = 100us}});
  EXPECT_TRUE(words.is_free(lease));
  EXPECT_FALSE(words.lease_holds(lease, *words.time()));
}

TEST_F(Words, AWideOrMissingBoundGivesNoLease) {
  cluster.set({{.at = clock.time, .error = 100us, .wander_ppm = 100}});
  EXPECT_TRUE(in_view(5).new_lease());
  clock.time += 5s;
  EXPECT_FALSE(in_view(5).new_lease());
  cluster.set(std::nullopt);
  EXPECT_FALSE(in_view(5).new_lease());
}

TEST(Rtm, RegionsAreAtomicOnRealHardware) {
  if (!rtm_works()) GTEST_SKIP() << "this CPU has no working RTM";
  std::atomic<uint64_t> total = 0;
  const auto count = [&] {
    const auto region = make_region(true, nullptr);
    for (int done = 0; done < 100'000;) {
      if (!region->begin()) continue;
      total.store(total.load(std::memory_order_relaxed) + 1, std::memory_order_relaxed);
      region->end();
      ++done;
    }
  };
  std::thread other(count);
  count();
  other.join();
  EXPECT_EQ(total, 200'000U);
}

class Remote : public testing::TestWithParam<FabricKind> {
 protected:
  struct Cost {
    uint64_t round_trips = 0;
    uint64_t messages = 0;

    bool operator==(const Cost&) const = default;
  };

  class Steps final : public Body {
   public:
    explicit Steps(std::function<void()> steps) : steps_(std::move(steps)) {}
    void run() override { steps_(); }

   private:
    std::function<void()> steps_;
  };

  void SetUp() override {
    if (GetParam() == FabricKind::kRdma && !std::filesystem::exists("/dev/infiniband"))
      GTEST_SKIP() << "no RDMA device";
    settings.fabric = GetParam();
    for (const NodeId id : {Member::kReader, Member::kOwner}) {
      Host& host = hosts.emplace_back(settings, id);
      ASSERT_TRUE(host.fabric.ok()) << host.fabric.error().message;
    }
    reader.emplace(settings, hosts[0], clock);
    owner.emplace(settings, hosts[1], clock);
    const std::map<NodeId, std::string> cards{{Member::kReader, reader->mesh->card()},
                                              {Member::kOwner, owner->mesh->card()}};
    ASSERT_TRUE(reader->mesh->connect(cards).ok() && owner->mesh->connect(cards).ok());
    for (const TableId table : {kHash, kTree}) {
      ASSERT_TRUE(put(table, "a", "first"));
      ASSERT_TRUE(put(table, "b", "second"));
    }
    read(kHash, "a", &*owner);  // Connects, and learns where the buckets are.
  }

  Result<Epoch> commit(Protocol& protocol, const std::function<void()>& steps) {
    std::optional<Result<Epoch>> result;
    reader->run(&*owner, [&] {
      Steps body(steps);
      reader->txn.begin({});
      result = protocol.run(reader->txn, body, {});
      release_locks(reader->txn);
    });
    return *result;
  }

  bool put(TableId table, std::string_view key, std::string_view value) {
    bool committed = false;
    Steps body([&] { owner->txn.change(owner->row(table, key), {Change::Kind::kPut, value}); });
    owner->run(nullptr, [&] {
      owner->txn.begin({});
      committed = make_lt_occ()->run(owner->txn, body, {}).ok();
      release_locks(owner->txn);
    });
    return committed;
  }

  std::string read(TableId table, std::string_view key, Member* server) {
    reader->txn.begin({});
    Access& access = reader->row(table, key);
    reader->run(server, [&] { fetch(reader->txn, access, kLatest); });
    return access.seen.present() ? std::string(access.value) : "absent";
  }

  void depend_on(TableId table, std::string_view key) {
    fetch(reader->txn, reader->row(table, key), kLatest);
    reader->txn.mark_read(reader->row(table, key));
  }

  Cost spent() {
    const PeerCounts before = std::exchange(counts_, reader->peers.counts());
    return {counts_.round_trips - before.round_trips, counts_.messages - before.messages};
  }

  ClusterSettings settings;
  ManualClock clock;
  std::deque<Host> hosts;
  std::optional<Member> reader;
  std::optional<Member> owner;

 private:
  PeerCounts counts_;
};

TEST_P(Remote, AHashReadTakesTwoRoundTripsThenOneAndNoneOfTheOwnersCpu) {
  spent();
  EXPECT_EQ(read(kHash, "b", nullptr), "second");
  EXPECT_EQ(spent(), (Cost{2, 0}));
  EXPECT_EQ(read(kHash, "b", nullptr), "second");
  EXPECT_EQ(spent(), (Cost{1, 0}));
}

TEST_P(Remote, ATreeReadAsksTheOwnerOnceAndThenUsesTheCachedLocation) {
  spent();
  EXPECT_EQ(read(kTree, "b", &*owner), "second");
  EXPECT_EQ(spent(), (Cost{1, 1}));
  ASSERT_TRUE(put(kTree, "b", "later!"));
  EXPECT_EQ(read(kTree, "b", nullptr), "later!");
  EXPECT_EQ(spent(), (Cost{1, 0}));
}

TEST_P(Remote, ACachedLocationWhoseSlotHoldsAnotherRowIsNotBelieved) {
  ASSERT_EQ(read(kTree, "b", &*owner), "second");
  const Offset slot = reader->row(kTree, "b").row.offset;
  owner->writer.remove(*hosts[1].arena->at<Row>(slot), PartitionId{0});
  ASSERT_TRUE(put(kTree, "c", "usurps"));
  ASSERT_EQ(hosts[1].arena->at<Row>(slot)->key(), "c");
  EXPECT_EQ(read(kTree, "b", &*owner), "absent");
}

TEST_P(Remote, LtOccCommitsBeforeAnOverwriteThatPtOccMustAbortOn) {
  const auto read_then_overwrite = [&] {
    depend_on(kHash, "a");
    EXPECT_TRUE(put(kHash, "a", "newer"));
  };
  EXPECT_EQ(commit(*make_pt_occ(), read_then_overwrite).error().code, ErrorCode::kConflict);
  EXPECT_TRUE(commit(*make_lt_occ(), read_then_overwrite).ok());
}

TEST_P(Remote, AReadOfAbsenceDoesNotRelyOnATombstonesRts) {
  Index& index = owner->store.index(kTree, PartitionId{0});
  IndexHint hint;
  Row& row = *index.find({"a", hash_key("a")}, hint).row;
  const Version deleted = next(row.stamp().version());
  end_write(row, Stamp(deleted, /*present=*/false));
  row.rts = raw(deleted) + 100;
  ASSERT_EQ(read(kTree, "a", &*owner), "absent");
  EXPECT_EQ(reader->row(kTree, "a").valid_until, deleted);
}

TEST_P(Remote, ALeaseHoldsOffAWriterUntilItHasEnded) {
  for (Member* member : {&*reader, &*owner})
    member->cluster_clock.set({{.at = clock.time, .error = 100us}});
  ASSERT_TRUE(commit(*make_drtm(reader->site), [&] { depend_on(kHash, "a"); }).ok());
  EXPECT_TRUE(reader->row(kHash, "a").confirmed);
  clock.time += settings.lease;
  EXPECT_FALSE(put(kHash, "a", "early"));
  clock.time += 101us;
  EXPECT_TRUE(put(kHash, "a", "later"));
}

INSTANTIATE_TEST_SUITE_P(Shm, Remote, testing::Values(FabricKind::kShm));
INSTANTIATE_TEST_SUITE_P(Rdma, Remote, testing::Values(FabricKind::kRdma));

}  // namespace
}  // namespace tactus
