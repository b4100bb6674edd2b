#include <gtest/gtest.h>

#include <map>
#include <thread>

#include "common/decimal_text.h"
#include "common/random.h"
#include "common/routing.h"
#include "server/epoch/applier.h"
#include "server/epoch/gate.h"
#include "server/epoch/snapshot_walk.h"

namespace tactus {
namespace {

constexpr TableId kTable = make_table_id(2, IndexKind::kBtree);
constexpr PartitionId kPartition{3};

using Rows = std::map<std::string, std::string>;

Version at(uint64_t epoch, uint64_t tick) {
  return Version{raw(first_version_of(Epoch{epoch})) + tick};
}

class Evictions final : public Chaos {
 public:
  explicit Evictions(uint64_t seed) : random_(seed) {}
  bool strikes(Rarity /*rarity*/) override { return random_.chance(0.3); }
  bool models_rtm() const override { return false; }

 private:
  Random random_;
};

struct Copy {
  explicit Copy(Chaos* chaos = nullptr) : versions(host_clock(), std::chrono::hours(1), chaos) {}

  Result<void> apply(const std::vector<std::string>& records, Epoch epoch) {
    std::vector<WriteRecord> early;
    for (const std::string& record : records) TACTUS_TRY(applier.apply(record, epoch, early));
    return applier.finish(early);
  }

  Rows rows_at(Epoch snapshot) {
    Rows rows;
    RowReader reader(*arena, versions);
    std::array<RowRef, 256> found;
    for (WalkCursor cursor; !cursor.done;) {
      const size_t count = store.index(kTable, kPartition).walk(cursor, found);
      for (const RowRef ref : std::span(found.data(), count)) {
        const auto row = reader.read(ref, RowParts::kKeyAndValue, snapshot);
        if (row && row->stamp.present()) rows[std::string(row->key)] = row->value;
      }
    }
    return rows;
  }

  std::unique_ptr<Arena> arena = Arena::create({.limit_bytes = 64 << 20}).value();
  Store store{*arena};
  VersionStore versions;
  RowWriter writer{store, versions};
  Applier applier{writer, /*undoable=*/true};
};

std::string encoded(const WriteRecord& record, Epoch epoch) {
  Buffer bytes;
  encode_record(record, epoch, bytes);
  return std::string(bytes.view());
}

// Makes an epoch's writes as a primary would, and shuffles them as the fabric may.
class Primary {
 public:
  explicit Primary(uint64_t seed) : random_(seed) {}

  std::vector<std::string> run_epoch(uint64_t epoch) {
    std::vector<std::string> records;
    for (uint64_t tick = 1; tick <= 20; ++tick) {
      records.push_back(write("key" + std::to_string(random_.below(8)), at(epoch, tick)));
      std::swap(records.back(), records[random_.below(records.size())]);
    }
    return records;
  }

  Rows rows;

 private:
  std::string write(const std::string& key, Version version) {
    WriteRecord record{.partition = kPartition, .table = kTable, .key = key, .version = version};
    if (epoch_of(versions_[key]) == epoch_of(version)) record.follows = versions_[key];
    versions_[key] = version;
    const auto row = rows.find(key);
    const uint64_t choice = random_.below(4);
    std::string bytes = std::to_string(1 + random_.below(9));
    if (choice == 0) {
      record.kind = WriteKind::kErase;
      rows.erase(key);
    } else if (choice == 1 && row != rows.end()) {
      record.kind = WriteKind::kPatch;
      record.offset = static_cast<uint32_t>(random_.below(row->second.size()));
      row->second[record.offset] = bytes[0];
    } else if (choice == 2 && (row == rows.end() || row->second.size() < 10)) {
      record.kind = WriteKind::kAdd;
      record.amount = 7;
      bytes = std::to_string((row == rows.end() ? 0 : std::stoll(row->second)) + 7);
      rows[key] = bytes;
    } else {
      bytes.resize(random_.chance(0.2) ? 5000 : 1 + random_.below(40), '1');
      rows[key] = bytes;
    }
    record.bytes = bytes;
    return encoded(record, epoch_of(version));
  }

  Random random_;
  std::map<std::string, Version> versions_;
};

TEST(WriteRecord, KeepsItsStoredForm) {
  const WriteRecord patch{WriteKind::kPatch, kPartition, kTable, "k",
                          at(9, 5),          at(9, 3),   "xy",   300};
  EXPECT_EQ(encoded(patch, Epoch{9}), "\x02\x04\x03\x01k\x05\x02\xac\x02\x02xy");
  const WriteRecord put{WriteKind::kPut, kPartition, kTable, "k", at(1, 5), {}, "v"};
  EXPECT_EQ(encoded(put, Epoch{}), "\x04\x04\x03\x01k\x85\x80\x40\x01v");
}

TEST(WriteRecord, EveryTruncationIsRefused) {
  for (const std::string& record : Primary(1).run_epoch(1)) {
    for (size_t size = 0; size < record.size(); ++size) {
      Reader in(std::string_view(record).substr(0, size));
      decode_record(in, Epoch{1});
      ASSERT_FALSE(in.ok()) << size << " of " << record.size();
    }
  }
}

TEST(DecimalText, AddsOnlyToWholeIntegersThatDoNotOverflow) {
  EXPECT_EQ(DecimalText::sum(std::nullopt, -3)->view(), "-3");
  EXPECT_EQ(DecimalText::sum("-9223372036854775807", -1)->view(), "-9223372036854775808");
  for (const char* text : {"", " 1", "1x", "1.0", "9223372036854775807"})
    EXPECT_FALSE(DecimalText::sum(text, 1)) << text;
}

TEST(Applier, AnOperationWhosePredecessorIsMissingIsDamage) {
  const WriteRecord patch{WriteKind::kPatch, kPartition, kTable, "k", at(1, 5), at(1, 3), "x"};
  EXPECT_EQ(Copy().apply({encoded(patch, Epoch{1})}, Epoch{1}).error().code, ErrorCode::kCorrupt);
}

TEST(VersionStore, ShuffledEpochsGiveThePrimarysRowsAtEverySnapshotAndAfterRollback) {
  for (uint64_t seed = 0; seed < 60; ++seed) {
    SCOPED_TRACE(seed);
    Evictions chaos(seed);
    Copy copy(&chaos);
    Primary primary(seed);
    Random random(seed);
    std::map<Epoch, Rows> pinned;
    for (uint64_t epoch = 1; epoch <= 30; ++epoch) {
      ASSERT_TRUE(copy.apply(primary.run_epoch(epoch), Epoch{epoch}).ok());
      ASSERT_EQ(copy.rows_at(kLatest), primary.rows);
      if (random.chance(0.3)) {
        ASSERT_TRUE(copy.versions.pin(Epoch{epoch}));
        pinned[Epoch{epoch}] = primary.rows;
      }
      if (!pinned.empty() && random.chance(0.2)) {
        copy.versions.unpin(
            pinned.extract(std::next(pinned.begin(), static_cast<int>(random.below(pinned.size()))))
                .key());
      }
      copy.versions.retire(Epoch{epoch});
      ASSERT_LE(copy.versions.horizon(), pinned.empty() ? Epoch{epoch} : pinned.begin()->first);
      for (const auto& [snapshot, rows] : pinned) ASSERT_EQ(copy.rows_at(snapshot), rows);
    }
    const Rows committed = primary.rows;
    for (const uint64_t epoch : {31, 32})
      ASSERT_TRUE(copy.apply(primary.run_epoch(epoch), Epoch{epoch}).ok());
    copy.versions.roll_back([](Epoch epoch) { return epoch > Epoch{30}; },
                            [&](const BeforeImage& image) { copy.writer.restore(image); },
                            Epoch{99});
    ASSERT_EQ(copy.rows_at(kLatest), committed);
  }
}

TEST(SnapshotWalk, KeepsNoImagesAndWithTheLaterEpochsMakesACopy) {
  constexpr Epoch kBase{3};
  for (uint64_t seed = 0; seed < 60; ++seed) {
    SCOPED_TRACE(seed);
    Copy source;
    Primary primary(seed);
    for (uint64_t epoch = 1; epoch <= raw(kBase); ++epoch)
      ASSERT_TRUE(source.apply(primary.run_epoch(epoch), Epoch{epoch}).ok());
    ASSERT_TRUE(source.versions.hold_horizon(kBase));

    SnapshotWalk walk(source.store, source.versions, {&kPartition, 1}, kBase, LaterRows::kCopy);
    Buffer chunks;
    std::map<Epoch, std::vector<std::string>> log;
    for (Epoch epoch = next(kBase); !walk.done(); epoch = next(epoch)) {
      log[epoch] = primary.run_epoch(raw(epoch));
      ASSERT_TRUE(source.apply(log[epoch], epoch).ok());
      walk.append_chunk(chunks, 1);
      for (Reader in(chunks.view()); !in.empty();)
        ASSERT_LT(epoch_of(decode_record(in, Epoch{}).version), epoch) << "it has not committed";
      source.versions.retire(epoch);
      ASSERT_FALSE(source.versions.pin(previous(epoch))) << "its images are still there";
      ASSERT_EQ(source.versions.horizon(), kBase);
    }

    Copy restored;
    ASSERT_TRUE(restored.apply({std::string(chunks.view())}, Epoch{}).ok());
    for (const auto& [epoch, records] : log) ASSERT_TRUE(restored.apply(records, epoch).ok());
    ASSERT_EQ(restored.rows_at(kLatest), primary.rows);
    source.versions.release_horizon(kBase);
    source.versions.retire(log.rbegin()->first);
    ASSERT_EQ(source.versions.horizon(), log.rbegin()->first);
  }
}

TEST(VersionStore, ASnapshotStaysTheSameBesideAWriter) {
  Evictions chaos(1);
  Copy copy(&chaos);
  Primary primary(1);
  ASSERT_TRUE(copy.apply(primary.run_epoch(1), Epoch{1}).ok());
  ASSERT_TRUE(copy.versions.pin(Epoch{1}));
  const Rows first = primary.rows;
  std::atomic<bool> done = false;
  std::thread writer([&] {
    for (uint64_t epoch = 2; epoch < 1000; ++epoch) {
      EXPECT_TRUE(copy.apply(primary.run_epoch(epoch), Epoch{epoch}).ok());
      copy.versions.retire(Epoch{epoch});
    }
    done = true;
  });
  bool same = true;
  while (!done) same &= copy.rows_at(Epoch{1}) == first;
  writer.join();
  EXPECT_TRUE(same);
}

TEST(VersionStore, AClosedSnapshotIsUnreadableAtOnceButKeptUntilItsClosingCommits) {
  Copy copy;
  copy.versions.open_snapshot(Epoch{4});
  EXPECT_TRUE(copy.versions.is_readable(Epoch{4}));
  copy.versions.close_snapshot(Epoch{4}, Epoch{7});
  EXPECT_FALSE(copy.versions.is_readable(Epoch{4}));
  copy.versions.retire(Epoch{6});
  EXPECT_EQ(copy.versions.horizon(), Epoch{4});
  copy.versions.retire(Epoch{7});
  EXPECT_EQ(copy.versions.horizon(), Epoch{7});
  EXPECT_FALSE(copy.versions.pin(Epoch{4}));
}

class Gate : public testing::Test, private GateListener {
 protected:
  void start(const std::vector<NodeId>& members) {
    const ClusterView view(ViewNumber{1}, NodeId{1}, 1, members, {{members}}, {members},
                           {{Epoch{0}, Epoch{1}}});
    gate.settle_at(view.cut());
    gate.start(view, Epoch{100});
  }

  void gather(Epoch epoch, bool wrote) {
    std::vector<WriteRecord> early;
    gate.on_gathered(epoch, wrote, {});
    ASSERT_TRUE(gate.pool_early(early));
    gate.on_applied();
  }

  void send_want(ViewNumber /*view*/, Epoch /*epoch*/) override {}
  void send_vote(ViewNumber /*view*/, Epoch epoch, bool /*next*/, bool /*drained*/) override {
    votes.push_back(raw(epoch));
  }
  void wake_workers() override {}
  void wake_log() override {}

  std::atomic<uint64_t> entered = 0;
  EpochGate gate{entered, 1, *this, {}};
  std::vector<uint64_t> votes;
};

TEST_F(Gate, VotesAfterTheSyncAndAgainWhenAskedAgain) {
  start({NodeId{1}, NodeId{2}});
  gate.advance(Epoch{0}, /*prepare=*/true, Epoch{100}, /*drain=*/false);
  EXPECT_EQ(gate.entered(), Epoch{2});
  gather(Epoch{1}, /*wrote=*/true);
  EXPECT_TRUE(votes.empty());
  gate.on_synced(gate.take_log_task()->epoch);
  gate.advance(Epoch{0}, /*prepare=*/true, Epoch{100}, /*drain=*/false);
  EXPECT_EQ(votes, (std::vector<uint64_t>{1, 1}));
  EXPECT_EQ(gate.committed(), Epoch{0});
}

TEST_F(Gate, AFewMembersCommitOnTheirOwnVotesAndCloseTheNextEpoch) {
  start({NodeId{1}, NodeId{2}});
  gate.want(Epoch{1});
  gate.want(Epoch{2});
  gather(Epoch{1}, /*wrote=*/true);
  gate.on_peers_voted(Epoch{1});
  EXPECT_EQ(gate.committed(), Epoch{0});
  EXPECT_EQ(gate.entered(), Epoch{2});
  gate.on_synced(gate.take_log_task()->epoch);
  EXPECT_EQ(gate.committed(), Epoch{1});
  EXPECT_EQ(gate.entered(), Epoch{3});

  gather(Epoch{2}, /*wrote=*/false);
  EXPECT_EQ(gate.voted(), Epoch{2});
  EXPECT_EQ(gate.committed(), Epoch{1});
  gate.on_peers_voted(Epoch{2});
  EXPECT_EQ(gate.committed(), Epoch{2});
  EXPECT_TRUE(votes.empty());
  gate.advance(Epoch{0}, /*prepare=*/true, Epoch{100}, /*drain=*/false);
  EXPECT_EQ(votes, std::vector<uint64_t>{2});
  EXPECT_EQ(gate.entered(), Epoch{3});
}

TEST_F(Gate, AFewMembersWaitBelowTheCeilingUntilItIsRaised) {
  start({NodeId{1}, NodeId{2}});
  for (uint64_t epoch = 1; epoch <= 98; ++epoch) {
    gate.want(Epoch{epoch});
    gather(Epoch{epoch}, /*wrote=*/false);
    gate.on_peers_voted(Epoch{epoch});
  }
  gate.want(Epoch{99});
  gate.advance(Epoch{98}, /*prepare=*/true, Epoch{100}, /*drain=*/false);
  EXPECT_EQ(gate.entered(), Epoch{99});
  gate.advance(Epoch{98}, /*prepare=*/false, Epoch{200}, /*drain=*/false);
  EXPECT_EQ(gate.entered(), Epoch{100});
}

TEST_F(Gate, ManyMembersLeaveClosingAndCommittingToTheCoordinator) {
  start({NodeId{1}, NodeId{2}, NodeId{3}, NodeId{4}, NodeId{5}});
  gate.want(Epoch{1});
  EXPECT_EQ(gate.entered(), Epoch{1});
  gate.enter(Epoch{2});
  gather(Epoch{1}, /*wrote=*/false);
  EXPECT_EQ(votes, std::vector<uint64_t>{1});
  EXPECT_EQ(gate.committed(), Epoch{0});
}

TEST_F(Gate, AFrozenNodeReportsItsSyncButDoesNotVote) {
  start({NodeId{1}, NodeId{2}});
  gate.enter(Epoch{2});
  gather(Epoch{1}, /*wrote=*/true);
  const Epoch logging = gate.take_log_task()->epoch;
  gate.freeze();
  EXPECT_FALSE(gate.log_at_rest());
  gate.on_synced(logging);
  EXPECT_TRUE(votes.empty());
  EXPECT_EQ(gate.voted(), Epoch{0});
  EXPECT_EQ(gate.written().prepared, Epoch{1});
}

// The node's report to the coordinator must stay true until the next view.
TEST_F(Gate, AFrozenNodeIgnoresALateAdvance) {
  start({NodeId{1}, NodeId{2}});
  gate.enter(Epoch{2});
  gather(Epoch{1}, /*wrote=*/false);
  gate.freeze();
  gate.advance(Epoch{0}, /*prepare=*/true, Epoch{100}, /*drain=*/true);
  gate.advance(Epoch{1}, /*prepare=*/true, Epoch{100}, /*drain=*/true);
  EXPECT_TRUE(votes.empty());
  EXPECT_EQ(gate.committed(), Epoch{0});
  EXPECT_EQ(gate.entered(), Epoch{2});
  EXPECT_FALSE(gate.draining());
}

TEST_F(Gate, ALoneNodeCommitsAnEpochOfReadsWithNoLogAndNoMessage) {
  start({NodeId{1}});
  gate.want(Epoch{1});
  gather(Epoch{1}, /*wrote=*/false);
  EXPECT_FALSE(gate.take_log_task());
  EXPECT_TRUE(votes.empty());
  EXPECT_EQ(gate.committed(), Epoch{1});
  EXPECT_EQ(gate.written().committed, Epoch{0});
}

}  // namespace
}  // namespace tactus
