// Storage over both disks, and under the simulated disk's faults.
#include <thread>

#include "server/durable/rocks_disk.h"
#include "tests/durable/support.h"
#include "tests/sim/models/sim_disk.h"

namespace tactus {
namespace {

// Makes random calls, and tracks what they should leave behind.
class Model {
 public:
  Model(uint64_t seed, size_t max_chunk_bytes) : random_(seed), max_chunk_bytes_(max_chunk_bytes) {}

  Result<void> step(Storage& storage) {
    before_ = after_;
    Result<void> result = random_call(storage);
    if (result.ok()) before_ = after_;
    return result;
  }

  // A call that failed must have taken effect wholly or not at all.
  void check_and_adopt(const Contents& found) {
    if (found != before_) {
      ASSERT_EQ(found, after_);
    }
    before_ = after_ = found;
    unfinished_.reset();
  }

 private:
  Result<void> random_call(Storage& storage) {
    const uint64_t dice = random_.below(100);
    if (dice < 55) return log_epoch(storage);
    if (dice < 60) {
      after_.cluster_id = "cluster";
      after_.view = ViewNumber{raw(after_.view) + 1};
      return storage.record_view(after_.cluster_id, after_.view);
    }
    if (dice < 62) {
      after_ = Contents{.disk_id = random_.next(), .cluster_id = after_.cluster_id};
      unfinished_.reset();
      return storage.wipe(after_.disk_id);
    }
    if (dice < 65 || !unfinished_) {
      unfinished_.emplace();
      return storage.begin_checkpoint();
    }
    if (dice < 88) return storage.append_checkpoint(unfinished_->emplace_back(random_chunk()));
    return finish_checkpoint(storage);
  }

  Result<void> log_epoch(Storage& storage) {
    const Epoch committed{random_.between(raw(after_.committed), raw(after_.prepared))};
    after_.committed = committed;
    after_.prepared = Epoch{raw(after_.prepared) + random_.between(1, 3)};
    Chunks& chunks = after_.log[after_.prepared];
    chunks.resize(random_.below(4));
    for (std::string& chunk : chunks) chunk = random_chunk();
    const std::vector<std::string_view> views(chunks.begin(), chunks.end());
    return storage.prepare(after_.prepared, committed, views);
  }

  Result<void> finish_checkpoint(Storage& storage) {
    const Epoch epoch{random_.between(raw(after_.checkpoint), raw(after_.prepared) + 1)};
    after_.checkpoint = epoch;
    after_.prepared = std::max(after_.prepared, epoch);
    after_.committed = std::max(after_.committed, epoch);
    after_.checkpoint_chunks = *std::exchange(unfinished_, std::nullopt);
    after_.log.erase(after_.log.begin(), after_.log.upper_bound(epoch));
    return storage.finish_checkpoint(epoch);
  }

  std::string random_chunk() {
    return random_bytes(random_, random_.below(random_.chance(0.2) ? max_chunk_bytes_ : 20));
  }

  Random random_;
  size_t max_chunk_bytes_;
  Contents before_;
  Contents after_;
  std::optional<Chunks> unfinished_;
};

class EitherDisk : public testing::TestWithParam<std::string_view> {
 protected:
  void SetUp() override { restart(); }

  void restart() {
    storage_.reset();
    if (GetParam() == "simulated") {
      simulated_.crash();
    } else {
      real_.reset();
      auto opened = open_rocks_disk(folder_ / "node");
      ASSERT_OK(opened);
      real_ = std::move(*opened);
    }
    auto storage = Storage::open(disk(), kNode, kDiskId + restarts_++);
    ASSERT_OK(storage);
    storage_ = std::move(*storage);
  }

  Contents after_restart() {
    restart();
    const Result<Contents> contents = contents_of(*storage_);
    EXPECT_EQ(message_of(contents), "");
    return contents.value();
  }

  Disk& disk() { return real_ ? *real_ : simulated_; }

  TemporaryFolder folder_;
  SimDisk simulated_{1};
  std::unique_ptr<Disk> real_;
  std::unique_ptr<Storage> storage_;
  uint64_t restarts_ = 0;
};

INSTANTIATE_TEST_SUITE_P(Storage, EitherDisk, testing::Values("simulated", "rocksdb"),
                         [](const auto& disk) { return std::string(disk.param); });

TEST_P(EitherDisk, KeepsItsFirstIdentity) {
  EXPECT_EQ(after_restart(), Contents{});
  EXPECT_EQ(storage_->opened_state().identity.node, kNode);
}

TEST_P(EitherDisk, RefusesAnotherNode) {
  storage_.reset();
  EXPECT_TRUE(fails_with(Storage::open(disk(), NodeId{4}, 1), ErrorCode::kInvalidArgument,
                         "belongs to node 3, not node 4"));
  EXPECT_EQ(after_restart(), Contents{});
}

TEST_P(EitherDisk, ACheckpointRecordsTheLaterEpochsThatItHoldsAsCommitted) {
  for (const uint64_t epoch : {4, 5, 6}) ASSERT_OK(prepare(*storage_, epoch, {"a"}));
  ASSERT_OK(storage_->begin_checkpoint());
  ASSERT_OK(storage_->finish_checkpoint(Epoch{4}, Epoch{6}));
  storage_.reset();
  const auto reopened = Storage::open(disk(), NodeId{3}, 1).value();
  EXPECT_EQ(reopened->opened_state().checkpoint, Epoch{4});
  EXPECT_EQ(reopened->opened_state().committed, Epoch{6});
  std::vector<Epoch> logged;
  ASSERT_OK(reopened->read_log([&](Epoch epoch, auto /*chunks*/) -> Result<void> {
    logged.push_back(epoch);
    return {};
  }));
  EXPECT_EQ(logged, (std::vector{Epoch{5}, Epoch{6}}));
}

TEST_P(EitherDisk, RefusesANewerFormat) {
  Buffer head;
  durable::begin_structure(head, durable::Kind::kHead, durable::kFormatVersion + 1);
  ASSERT_OK(disk().append_entry(durable::finish_structure(head), {}));
  EXPECT_TRUE(fails_with(recover(disk()), ErrorCode::kInvalidArgument, "newer Tactus"));
}

TEST_P(EitherDisk, RefusesCallsOutOfOrderAndCarriesOn) {
  constexpr ErrorCode kRefused = ErrorCode::kInvalidArgument;
  ASSERT_OK(prepare(*storage_, 5, {"a"}));
  EXPECT_TRUE(fails_with(prepare(*storage_, 5, {"b"}), kRefused));
  EXPECT_TRUE(fails_with(storage_->append_checkpoint("x"), kRefused));
  EXPECT_TRUE(fails_with(storage_->finish_checkpoint(Epoch{5}), kRefused));
  ASSERT_OK(checkpoint(*storage_, 4, {"kept"}));
  EXPECT_TRUE(fails_with(checkpoint(*storage_, 3, {"older"}), kRefused));

  const Contents contents = after_restart();
  EXPECT_EQ(contents.checkpoint_chunks, Chunks{"kept"});
  EXPECT_EQ(contents.log, (std::map<Epoch, Chunks>{{Epoch{5}, {"a"}}}));
}

TEST_P(EitherDisk, CheckpointCutsTheLogAtItsEpoch) {
  const std::string chunk(1000, 'x');
  for (uint64_t epoch = 1; epoch <= 10; ++epoch) ASSERT_OK(prepare(*storage_, epoch, {chunk}));
  const uint64_t epoch_bytes = storage_->log_bytes() / 10;
  EXPECT_NEAR(epoch_bytes, 1000, 50);

  ASSERT_OK(checkpoint(*storage_, 7, {"abc", "de"}));
  EXPECT_EQ(storage_->log_bytes(), 3 * epoch_bytes);
  EXPECT_EQ(after_restart().log.size(), 3);
  EXPECT_EQ(storage_->checkpoint_bytes(), 5);

  ASSERT_OK(checkpoint(*storage_, 9, {}));
  EXPECT_EQ(storage_->log_bytes(), epoch_bytes);
  ASSERT_OK(checkpoint(*storage_, 10, {}));
  EXPECT_EQ(storage_->log_bytes(), 0);
}

TEST_P(EitherDisk, LogMayTrailTheCheckpointOfANodeThatJoined) {
  ASSERT_OK(checkpoint(*storage_, 50, {"copy"}));
  ASSERT_OK(prepare(*storage_, 50, {"already in the copy"}));
  EXPECT_EQ(after_restart().prepared, Epoch{50});
  ASSERT_OK(prepare(*storage_, 51, {"new"}));
  EXPECT_EQ(after_restart().log, (std::map<Epoch, Chunks>{{Epoch{51}, {"new"}}}));
}

TEST_P(EitherDisk, WipeShowsAtOnceAndLetsEpochsStartLower) {
  ASSERT_OK(storage_->record_view("cluster", ViewNumber{2}));
  ASSERT_OK(checkpoint(*storage_, 8, {"old"}));
  ASSERT_OK(prepare(*storage_, 9, {"old"}));
  ASSERT_OK(storage_->wipe(5));
  EXPECT_EQ(contents_of(*storage_).value(), (Contents{.disk_id = 5, .cluster_id = "cluster"}));
  EXPECT_EQ(storage_->log_bytes() + storage_->checkpoint_bytes(), 0);

  ASSERT_OK(prepare(*storage_, 2, {"new"}));
  EXPECT_EQ(after_restart().log, (std::map<Epoch, Chunks>{{Epoch{2}, {"new"}}}));
}

TEST_P(EitherDisk, KeepsLargeAndEmptyChunks) {
  Random random(1);
  const Chunks chunks{"", random_bytes(random, (5 << 20) + 1), "", "z"};
  ASSERT_OK(checkpoint(*storage_, 1, chunks));
  ASSERT_OK(prepare(*storage_, 2, chunks));
  const Contents contents = after_restart();
  EXPECT_TRUE(contents.checkpoint_chunks == chunks);
  EXPECT_TRUE(contents.log.at(Epoch{2}) == chunks);
}

TEST_P(EitherDisk, ReadersShareTheCheckpoint) {
  ASSERT_OK(checkpoint(*storage_, 1, {"a", "b", "c", "d", "e", "f", "g"}));
  ASSERT_OK(prepare(*storage_, 2, {"+"}));
  restart();
  Chunks seen(3);
  std::vector<std::jthread> readers(3);
  for (unsigned reader = 0; reader < 3; ++reader) {
    readers[reader] = std::jthread([&, reader] {
      const auto note = [&](std::string_view chunk) {
        seen[reader] += chunk;
        return Result<void>();
      };
      ASSERT_OK(storage_->read_checkpoint(reader, 3, note));
      ASSERT_OK(storage_->read_log([&](Epoch, auto chunks) { return note(chunks[0]); }));
    });
  }
  readers.clear();
  EXPECT_EQ(seen, (Chunks{"adg+", "be+", "cf+"}));
}

TEST_P(EitherDisk, ReadsStopAtTheVisitorsError) {
  ASSERT_OK(checkpoint(*storage_, 1, {"a", "b"}));
  ASSERT_OK(prepare(*storage_, 2, {}));
  ASSERT_OK(prepare(*storage_, 3, {}));
  int calls = 0;
  const auto refuse = [&](auto...) -> Result<void> {
    ++calls;
    return Error{ErrorCode::kOutOfMemory, "full"};
  };
  EXPECT_TRUE(fails_with(storage_->read_checkpoint(0, 1, refuse), ErrorCode::kOutOfMemory));
  EXPECT_TRUE(fails_with(storage_->read_log(refuse), ErrorCode::kOutOfMemory));
  EXPECT_EQ(calls, 2);
}

TEST_P(EitherDisk, LogsWhileAnotherThreadWritesCheckpoints) {
  constexpr uint64_t kEpochs = 300;
  std::atomic<uint64_t> prepared = 0;
  std::jthread logger([&] {
    for (uint64_t epoch = 1; epoch <= kEpochs; ++epoch) {
      EXPECT_EQ(message_of(prepare(*storage_, epoch, {std::to_string(epoch)})), "");
      prepared.store(epoch);
      prepared.notify_one();
    }
  });
  for (uint64_t epoch = 20; epoch <= 200; epoch += 20) {
    for (uint64_t seen = 0; seen < epoch; seen = prepared.load()) prepared.wait(seen);
    ASSERT_OK(checkpoint(*storage_, epoch, {std::to_string(epoch)}));
  }
  logger.join();

  const Contents contents = after_restart();
  EXPECT_EQ(contents.checkpoint_chunks, Chunks{"200"});
  ASSERT_EQ(contents.log.size(), 100);
  for (const auto& [epoch, chunks] : contents.log) {
    EXPECT_EQ(chunks, Chunks{std::to_string(raw(epoch))});
  }
}

TEST_P(EitherDisk, FollowsTheModelAcrossRestarts) {
  Model model(7, 100'000);
  Random random(7);
  for (int life = 0; life < 30; ++life) {
    for (uint64_t steps = random.below(25); steps > 0; --steps) ASSERT_OK(model.step(*storage_));
    ASSERT_NO_FATAL_FAILURE(model.check_and_adopt(after_restart()));
  }
}

void order_a_fault(SimDisk& disk, Random& random) {
  const uint64_t kind = random.below(4);
  disk.fail_by_chance(kind == 0 ? 0.05 : 0);
  if (kind == 1) disk.fail_write(random.between(1, 40));
  if (kind == 2) disk.fail_sync(random.between(1, 25));
  if (kind == 3) disk.lose_power(random.between(1, 40));
}

void expect_every_write_refused(Storage& storage, const SimDisk& disk) {
  const uint64_t writes = disk.writes();
  for (const Result<void>& result : {prepare(storage, 1 << 30, {}), storage.record_view("", {}),
                                     storage.begin_checkpoint(), storage.append_checkpoint(""),
                                     storage.finish_checkpoint(Epoch{1 << 30}), storage.wipe(1)}) {
    EXPECT_TRUE(fails_with(result, ErrorCode::kIo));
  }
  EXPECT_EQ(disk.writes(), writes);
}

TEST(Faults, EveryCallIsAtomicAndNothingAcknowledgedIsLost) {
  for (uint64_t seed = 0; seed < 300; ++seed) {
    SCOPED_TRACE(seed);
    Random random(~seed);
    SimDisk disk(seed);
    Model model(seed, 50);
    for (int life = 0; life < 12; ++life, disk.crash()) {
      order_a_fault(disk, random);
      auto storage = Storage::open(disk, kNode, kDiskId);
      if (!storage.ok()) {
        ASSERT_TRUE(fails_with(storage, ErrorCode::kIo));
        continue;
      }
      const Result<Contents> contents = contents_of(**storage);
      ASSERT_OK(contents);
      ASSERT_NO_FATAL_FAILURE(model.check_and_adopt(*contents));
      Result<void> stepped;
      while (stepped.ok()) stepped = model.step(**storage);
      ASSERT_TRUE(fails_with(stepped, ErrorCode::kIo));
      expect_every_write_refused(**storage, disk);
    }
  }
}

TEST(Faults, AnUnsyncedEpochIsSometimesKeptAndSometimesLost) {
  std::map<Epoch, int> outcomes;
  for (uint64_t seed = 0; seed < 40; ++seed) {
    SimDisk disk(seed);
    const auto storage = Storage::open(disk, kNode, kDiskId).value();
    disk.fail_sync();
    ASSERT_FALSE(prepare(*storage, 1, {"a"}).ok());
    disk.crash();
    ++outcomes[recover(disk).value().prepared];
  }
  EXPECT_GT(outcomes[Epoch{0}], 5);
  EXPECT_GT(outcomes[Epoch{1}], 5);
}

TEST(Faults, AnyDamagedByteIsFoundAndACopyIsUntouched) {
  for (uint64_t seed = 0; seed < 300; ++seed) {
    SimDisk disk(seed);
    const auto storage = Storage::open(disk, kNode, kDiskId).value();
    ASSERT_OK(checkpoint(*storage, 1, {"one", "two"}));
    ASSERT_OK(prepare(*storage, 2, {"three", "four"}));
    ASSERT_OK(prepare(*storage, 4, {}));
    const SimDisk copy = disk;
    ASSERT_TRUE(disk.damage_byte());
    ASSERT_TRUE(fails_with(recover(disk), ErrorCode::kCorrupt)) << seed;
    disk = copy;
    ASSERT_OK(recover(disk));
  }
}

TEST(LongLog, IsCutCloseToTheCheckpointThoughNotEveryEpochIsRemembered) {
  SimDisk disk(1);
  const auto storage = Storage::open(disk, kNode, kDiskId).value();
  for (uint64_t epoch = 1; epoch <= 40'000; ++epoch) ASSERT_OK(prepare(*storage, epoch, {}));
  const uint64_t epoch_bytes = storage->log_bytes() / 40'000;
  ASSERT_OK(checkpoint(*storage, 10'001, {}));
  EXPECT_GE(storage->log_bytes() / epoch_bytes, 29'999);
  EXPECT_LE(storage->log_bytes() / epoch_bytes, 30'020);
  EXPECT_LE(disk.stored_bytes(), 30'030 * epoch_bytes);
  EXPECT_EQ(recover(disk).value().log.size(), 29'999);
}

TEST(StorageNote, ACleanStopShowsUntilTheNextChangeAndOnlyIfThisLifeStoredAView) {
  SimDisk disk(1);
  const auto open = [&] { return Storage::open(disk, NodeId{1}, 7).value(); };
  ASSERT_OK(open()->record_view("cluster", ViewNumber{1}, "first"));
  ASSERT_OK(open()->record_stop());
  EXPECT_FALSE(open()->opened_state().stopped_cleanly);

  const std::unique_ptr<Storage> storage = open();
  EXPECT_EQ(storage->opened_state().record, "first");
  ASSERT_OK(storage->record_view("cluster", ViewNumber{2}, "second"));
  ASSERT_OK(storage->record_stop());
  ASSERT_OK(open()->probe());
  EXPECT_TRUE(open()->opened_state().stopped_cleanly);
  EXPECT_EQ(open()->opened_state().record, "second");

  // A release that keeps no note has used the folder.
  ASSERT_OK(open()->record_view("cluster", ViewNumber{3}));
  EXPECT_FALSE(open()->opened_state().stopped_cleanly);
  EXPECT_EQ(open()->opened_state().record, "");
  ASSERT_OK(disk.save_note("damaged"));
  EXPECT_EQ(open()->opened_state().view, ViewNumber{3});
}

}  // namespace
}  // namespace tactus
