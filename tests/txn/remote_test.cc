// A transaction's reads of another node's rows.
#include <gtest/gtest.h>

#include <filesystem>

#include "server/txn/fetch.h"
#include "tests/txn/pair.h"

namespace tactus {
namespace {

using namespace std::chrono_literals;

constexpr TableId kHash = make_table_id(2, IndexKind::kHash);
constexpr TableId kTree = make_table_id(3, IndexKind::kBtree);

class Remote : public testing::TestWithParam<FabricKind> {
 protected:
  struct Cost {
    uint64_t round_trips = 0;
    uint64_t messages = 0;

    bool operator==(const Cost&) const = default;
  };

  void SetUp() override {
    if (GetParam() == FabricKind::kRdma && !std::filesystem::exists("/dev/infiniband"))
      GTEST_SKIP() << "no RDMA device";
    settings.fabric = GetParam();
    for (const NodeId id : {Member::kReader, Member::kOwner}) {
      Host& host = hosts.emplace_back(settings, id);
      ASSERT_TRUE(host.fabric.ok()) << host.fabric.error().message;
    }
    hosts[0].only_nics_swap = only_nics_swap;
    reader.emplace(settings, hosts[0], clock);
    owner.emplace(settings, hosts[1], clock);
    const std::map<NodeId, std::string> cards{{Member::kReader, reader->mesh->connection_info()},
                                              {Member::kOwner, owner->mesh->connection_info()}};
    ASSERT_TRUE(reader->mesh->connect(cards).ok() && owner->mesh->connect(cards).ok());
    for (const TableId table : {kHash, kTree}) {
      ASSERT_TRUE(put(table, "a", "first"));
      ASSERT_TRUE(put(table, "b", "second"));
    }
    read(kHash, "a", &*owner);  // Connects, and learns where the buckets are.
  }

  Result<Epoch> commit(ProtocolKind protocol, const std::function<void()>& steps) {
    return reader->commit(protocol, &*owner, steps);
  }

  bool put(TableId table, std::string_view key, std::string_view value) {
    const auto write = [&] {
      owner->txn.change(owner->row(table, key), {Change::Kind::kPut, value});
    };
    return owner->commit(ProtocolKind::kLtOcc, nullptr, write).ok();
  }

  // Reads the hash table's "a" with READs that fetch one word at a time, in rising or falling order
  // of address. `interrupt` runs before the word of this number; returns false if there were fewer.
  bool read_torn(size_t word_number, bool falling, const std::function<void()>& interrupt) {
    size_t words_read = 0;
    reader->endpoint.perform = [&](const RemoteOp& op) {
      const size_t words = op.size / sizeof(uint64_t);
      for (size_t i = 0; i < words; ++i) {
        if (words_read++ == word_number) interrupt();
        const size_t at = (falling ? words - 1 - i : i) * sizeof(uint64_t);
        std::memcpy(static_cast<char*>(op.result) + at,
                    hosts[1].arena->at<char>(offset_by(op.offset, at)), sizeof(uint64_t));
      }
    };
    read(kHash, "a", &*owner);
    reader->endpoint.perform = nullptr;
    return words_read > word_number;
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
  bool only_nics_swap = false;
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
  EXPECT_EQ(commit(ProtocolKind::kPtOcc, read_then_overwrite).error().code, ErrorCode::kConflict);
  EXPECT_TRUE(commit(ProtocolKind::kLtOcc, read_then_overwrite).ok());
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

// A writer locks the row and takes its time from the rts. Another reader then raises the rts, and
// goes on to fail on the lock. LT-OCC skips the validation of a read whose rts reaches its time, so
// wherever this falls among the words of a READ, the raised rts must not be believed of the old
// version.
TEST_P(Remote, ATornHeaderNeverPairsAVersionWithAnRtsThatItsWriterMissed) {
  ASSERT_EQ(read(kHash, "a", &*owner), "first");
  Row& row = *hosts[1].arena->at<Row>(reader->row(kHash, "a").row.offset);
  const Stamp old = row.stamp();
  const Version writers_time{raw(old.version()) + 10};
  size_t interruptions = 0;
  for (const bool installs : {false, true}) {
    const auto write_and_raise = [&] {
      row.lock = owner->lock_words.next_lock();
      row.rts = raw(writers_time) + 100;
      if (!installs) return;
      end_write(row, Stamp(writers_time, /*present=*/true));
      row.lock = 0;
    };
    for (const bool falling : {false, true}) {
      for (size_t word = 0;; ++word, ++interruptions) {
        row.lock = 0;
        row.rts = raw(writers_time) - 1;
        end_write(row, old);
        const bool interrupted = read_torn(word, falling, write_and_raise);
        const Access& access = reader->row(kHash, "a");
        if (!interrupted) {
          EXPECT_EQ(raw(access.valid_until), raw(writers_time) - 1) << "an undisturbed rts binds";
          break;
        }
        EXPECT_TRUE(access.seen != old || access.valid_until < writers_time) << "at word " << word;
      }
    }
  }
  EXPECT_GE(interruptions, 4 * 3 * sizeof(RowHeader) / sizeof(uint64_t));
}

TEST_P(Remote, ALeaseHoldsOffAWriterUntilItHasEnded) {
  for (Member* member : {&*reader, &*owner})
    member->cluster_clock.set({{.at = clock.time, .error = 100us}});
  ASSERT_TRUE(commit(ProtocolKind::kDrtm, [&] { depend_on(kHash, "a"); }).ok());
  EXPECT_TRUE(reader->row(kHash, "a").confirmed);
  clock.time += settings.lease;
  EXPECT_FALSE(put(kHash, "a", "early"));
  clock.time += 101us;
  EXPECT_TRUE(put(kHash, "a", "later"));
}

// A READ of the peer's epoch word can arrive after a message that it sent later.
TEST_P(Remote, OldNewsOfAPeersEpochDoesNotTakeItBack) {
  reader->epochs.note_entered(Member::kOwner, Epoch{2});
  reader->epochs.note_entered(Member::kOwner, Epoch{1});
  EXPECT_EQ(reader->epochs.entered_by(Member::kOwner), Epoch{2});
  EXPECT_EQ(reader->gate.entered(), Epoch{2});
}

TEST_P(Remote, AnAbortLeavesOnlyItsUnusedPlaceholderToTheCollector) {
  const auto insert_and_lose = [&] {
    Access& read = owner->row(kHash, "a");
    fetch(owner->txn, read, kLatest);
    owner->txn.mark_read(read);
    read.seen = Stamp(next(read.seen.version()), /*present=*/true);  // Validation will fail.
    for (const char* key : {"b", "new"})
      owner->txn.change(owner->row(kHash, key), {Change::Kind::kPut, "v"});
  };
  ASSERT_FALSE(owner->commit(ProtocolKind::kPtOcc, nullptr, insert_and_lose).ok());
  ASSERT_EQ(owner->writer.tombstones().size(), 1U);
  EXPECT_EQ(owner->writer.tombstones().pop().ref.row->key(), "new");
}

class NicAtomics : public Remote {
 protected:
  NicAtomics() { only_nics_swap = true; }
};

// The owner's CPU raises rts words too, and a NIC's swap could undo that.
TEST_P(NicAtomics, ValidationAsksTheOwnerOnlyToExtendAnRts) {
  ASSERT_TRUE(put(kHash, "b", "later!"));
  const auto read_both = [&] {
    depend_on(kHash, "a");
    depend_on(kHash, "b");
    spent();
  };
  ASSERT_TRUE(commit(ProtocolKind::kPtOcc, read_both).ok());
  EXPECT_EQ(spent(), (Cost{1, 0}));
  ASSERT_TRUE(commit(ProtocolKind::kLtOcc, read_both).ok());
  EXPECT_EQ(spent(), (Cost{1, 1}));
  EXPECT_EQ(hosts[1].arena->at<Row>(reader->row(kHash, "a").row.offset)->rts,
            raw(reader->row(kHash, "b").seen.version()));
}

INSTANTIATE_TEST_SUITE_P(Shm, NicAtomics, testing::Values(FabricKind::kShm));
INSTANTIATE_TEST_SUITE_P(Shm, Remote, testing::Values(FabricKind::kShm));
INSTANTIATE_TEST_SUITE_P(Rdma, Remote, testing::Values(FabricKind::kRdma));

}  // namespace
}  // namespace tactus
