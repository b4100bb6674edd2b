// The remembered outcomes of calls, and their expiry.
#include "server/node/calls/outcomes.h"

#include <gtest/gtest.h>

#include "server/node/calls/dispatcher.h"
#include "server/node/calls/outcome_expiry.h"
#include "tests/txn/pair.h"

namespace tactus {
namespace {

class Outcomes : public testing::Test {
 protected:
  static Call call_numbered(uint64_t sequence, Epoch known_epoch = Epoch{}) {
    return {.home = PartitionId{0}, .identity = {7, 3, sequence, /*resent=*/true, known_epoch}};
  }

  void commit(const std::function<void()>& steps) {
    ASSERT_TRUE(node.commit(ProtocolKind::kPtOcc, nullptr, steps).ok());
  }

  void write_a_row() {
    node.txn.change(node.row(make_table_id(5, IndexKind::kHash), "k"), {Change::Kind::kPut, "v"});
  }

  // Returns the keys of the rows of outcomes that it changed.
  std::vector<std::string> record(uint64_t sequence, std::string result, bool writes = true) {
    Call call = call_numbered(sequence);
    call.value = std::move(result);
    commit([&] {
      OutcomeRecord outcome(node.txn, context, call);
      EXPECT_FALSE(outcome.answer(call, ledger));
      if (writes) write_a_row();
      ledger.add(outcome.write(call));
    });
    std::vector<std::string> keys;
    keys.reserve(node.txn.writes.size());
    for (const Access* row : node.txn.writes) {
      if (row->table == kOutcomeTable) keys.emplace_back(row->key.bytes);
    }
    return keys;
  }

  std::optional<std::string> stored(const std::string& key) {
    std::optional<std::string> value;
    commit([&] { value = context.read_latest(node.row(kOutcomeTable, key)); });
    return value;
  }

  void release(uint64_t client, uint64_t sequence) {
    const std::string_view slots = "\x02\x03\x03";
    const Call call{.args = {&slots, 1},
                    .home = PartitionId{0},
                    .identity = {.client = client, .sequence = sequence}};
    commit([&] { release_outcomes(node.txn, context, call); });
  }

  // Whether the call is answered from its outcome, and must not run.
  bool is_answered(Call& call) {
    bool answered = false;
    commit([&] { answered = OutcomeRecord(node.txn, context, call).answer(call, ledger); });
    return answered;
  }

  ClusterSettings settings;
  ManualClock clock;
  Host host{settings, Member::kOwner};
  Member node{settings, host, clock};
  std::unique_ptr<Protocol> protocol = node.protocol(ProtocolKind::kPtOcc).for_fiber(node.txn);
  CatalogueCache catalogue;
  ProcedureRegistry procedures;
  OutcomeLedger ledger;
  ProcedureContext context{node.txn, *protocol, catalogue, procedures};
};

TEST_F(Outcomes, OnlyALaterCallInTheSlotRuns) {
  record(5, "done");
  Call same = call_numbered(5);
  ASSERT_TRUE(is_answered(same));
  EXPECT_EQ(same.value, "done");
  EXPECT_TRUE(same.settled);

  Call earlier = call_numbered(4);
  ASSERT_TRUE(is_answered(earlier));
  EXPECT_EQ(earlier.error->code, ErrorCode::kUnknownOutcome);
  EXPECT_FALSE(earlier.settled);

  Call later = call_numbered(6);
  EXPECT_FALSE(is_answered(later));
}

TEST_F(Outcomes, AHalfExpiredOutcomeIsNeitherCutShortNorRunAgain) {
  const std::string result = std::string(kMaxValueBytes, 'a') + "end";
  const std::vector<std::string> keys = record(5, result);
  ASSERT_EQ(keys.size(), 2U);
  Call whole = call_numbered(5);
  ASSERT_TRUE(is_answered(whole));
  EXPECT_TRUE(whole.value == result);

  commit([&] { node.txn.change(node.row(kOutcomeTable, keys[1]), {Change::Kind::kErase}); });
  Call half = call_numbered(5);
  ASSERT_TRUE(is_answered(half));
  EXPECT_EQ(half.refusal, Refusal::kForgotten);
  EXPECT_EQ(half.error->code, ErrorCode::kUnknownOutcome);
  EXPECT_EQ(half.value.size(), 0U);
  EXPECT_FALSE(half.settled);
}

// A call that knew epoch e ran in a later one, so its outcome outlives a floor of e.
TEST_F(Outcomes, ACallWithNoOutcomeRunsOnlyIfItKnewTheFloorsEpoch) {
  const Epoch floor{9};
  commit([&] {
    node.txn.change(outcome_floor(node.txn, PartitionId{0}),
                    {Change::Kind::kPut, {reinterpret_cast<const char*>(&floor), sizeof floor}});
  });
  Call recent = call_numbered(1, floor);
  EXPECT_FALSE(is_answered(recent));
  Call old = call_numbered(1, previous(floor));
  ASSERT_TRUE(is_answered(old));
  EXPECT_EQ(old.refusal, Refusal::kForgotten);
}

TEST_F(Outcomes, ALargeReadLeavesAMarkerThatLetsNoCopyWrite) {
  const std::vector<std::string> keys = record(5, std::string(3 << 20, 'a'), /*writes=*/false);
  ASSERT_EQ(keys.size(), 1U);
  EXPECT_EQ(stored(keys[0]), std::string("\x05\0\0\0\0\0\0\0\x04\0", 10));
  for (const bool writes : {false, true}) {
    Call copy = call_numbered(5);
    copy.identity.resent = !writes;
    commit([&] {
      OutcomeRecord outcome(node.txn, context, copy);
      EXPECT_FALSE(outcome.answer(copy, ledger));
      if (writes) write_a_row();
      outcome.enforce_marker(copy);
      node.txn.discard_writes();
      outcome.write(copy);
      EXPECT_TRUE(node.txn.writes.empty());
    });
    ASSERT_EQ(copy.error.has_value(), writes);
    EXPECT_TRUE(!writes || copy.error->code == ErrorCode::kUnavailable);
  }
}

TEST_F(Outcomes, AReadsResultIsKeptUpTo256Bytes) {
  for (const size_t size : {256, 257}) {
    record(size, std::string(size, 'a'), /*writes=*/false);
    Call copy = call_numbered(size);
    EXPECT_EQ(is_answered(copy), size == 256);
  }
}

TEST_F(Outcomes, ACallsFirstCopyIsRecordedOnlyIfItWrote) {
  for (const bool writes : {false, true}) {
    Call first = call_numbered(5);
    first.identity.resent = false;
    commit([&] {
      OutcomeRecord outcome(node.txn, context, first);
      if (writes) write_a_row();
      outcome.write(first);
    });
    Call copy = call_numbered(5);
    EXPECT_EQ(is_answered(copy), writes);
  }
}

TEST_F(Outcomes, AReusedSlotFreesItsLastOutcomesParts) {
  const std::vector<std::string> keys = record(5, std::string(2 << 20, 'a'));
  ASSERT_EQ(keys.size(), 3U);
  EXPECT_GT(ledger.bytes(), 2 << 20);
  Call read = call_numbered(6);
  read.identity.resent = false;
  commit([&] {
    OutcomeRecord outcome(node.txn, context, read);
    EXPECT_FALSE(outcome.answer(read, ledger));
    EXPECT_LT(outcome.write(read), 0);
  });
  EXPECT_EQ(stored(keys[0]).value().size(), 10U);
  EXPECT_FALSE(stored(keys[1]));
  EXPECT_FALSE(stored(keys[2]));
}

TEST_F(Outcomes, AReleaseFreesOnlyItsClientsCallsUpToItsSequence) {
  const std::vector<std::string> keys = record(5, std::string(kMaxValueBytes, 'a'));
  release(8, 5);
  release(7, 4);
  EXPECT_TRUE(stored(keys[0]) && stored(keys[1]));
  release(7, 5);
  EXPECT_FALSE(stored(keys[0]) || stored(keys[1]));
}

class Expiry : public Outcomes {
 protected:
  static constexpr Duration kExpiry = std::chrono::seconds(1);

  void SetUp() override {
    key = record(5, "done").at(0);
    node.gate.settle_at({Epoch{1}, Epoch{2}});  // Its epoch has committed.
  }
  void TearDown() override { node.scheduler.cancel(); }

  void run_for(Duration time) {
    for (const Instant end = clock.time + time; clock.time < end; clock.time += kExpiry / 100)
      node.run_fibers();
  }

  OutcomeExpiry expiry{node.worker, 0, node.protocol(ProtocolKind::kPtOcc), kExpiry, ledger};
  std::string key;
};

TEST_F(Expiry, ThePrimaryKeepsAnOutcomeForClientExpiryAndThenRefusesItsCall) {
  run_for(kExpiry);
  EXPECT_TRUE(stored(key));
  run_for(kExpiry);
  EXPECT_FALSE(stored(key));
  Call resent = call_numbered(5);
  ASSERT_TRUE(is_answered(resent));
  EXPECT_EQ(resent.refusal, Refusal::kForgotten);
}

TEST_F(Expiry, EachCopyOfAnOutcomeIsReportedByOneWorker) {
  const auto reported = [&] { return node.memory.reported(MemoryUse::kOutcomes); };
  run_for(kExpiry / 2);
  const uint64_t one_copy = reported();
  ASSERT_GT(one_copy, 0U);
  EXPECT_LE(one_copy, static_cast<uint64_t>(ledger.bytes()));

  // Two more workers look at the same rows, as if their node were the partition's backup.
  const std::vector<NodeId> members{Member::kReader, Member::kOwner};
  const ClusterView view(ViewNumber{1}, Member::kOwner, 2, members, {{members}}, {members},
                         {node.view.cut()});
  Peers peers({host.id, *host.arena, node.endpoint, host.traits(), node.gate, node.epochs,
               node.scheduler, [](NodeId, std::string_view) {}});
  WorkerContext backup{view,           node.gate,   node.epochs,     node.versions,
                       node.writer,    node.rows,   node.lock_words, peers,
                       node.scheduler, node.memory, node.random,     nullptr};
  std::array<OutcomeLedger, 2> ledgers;
  WorkerProtocol& pt_occ = node.protocol(ProtocolKind::kPtOcc);
  const OutcomeExpiry first(backup, 0, pt_occ, kExpiry, ledgers[0]);
  const OutcomeExpiry second(backup, 1, pt_occ, kExpiry, ledgers[1]);
  run_for(kExpiry / 10);
  EXPECT_EQ(reported(), 2 * one_copy);
  node.scheduler.cancel();
}

TEST_F(Expiry, ADrainingNodeDeletesNothing) {
  node.gate.start(node.view, Epoch{100});
  node.gate.advance(Epoch{1}, /*prepare=*/false, Epoch{100}, /*drain=*/true);
  run_for(3 * kExpiry);
  EXPECT_TRUE(stored(key));
}

TEST(OutcomeLedger, EarlyExpiryRaisesTheFloorOnlyForThoseThatItConcerns) {
  const PartitionId home{1};
  const OutcomeLedger::Row expired{7, 100};
  OutcomeLedger ledger(1000, 4096);
  EXPECT_EQ(ledger.floor_for(home, expired, Epoch{3}), Epoch{3});
  ledger.note_floor(home, Epoch{3}, Epoch{});
  ledger.note_expired(home, expired, Epoch{8});
  ledger.note_floor(home, Epoch{9}, Epoch{});
  EXPECT_EQ(ledger.floor_for(home, expired, Epoch{9}), Epoch{8});
  EXPECT_EQ(ledger.floor_for(home, {7, 101}, Epoch{9}), Epoch{3});
  EXPECT_EQ(ledger.floor_for(home, {8, 100}, Epoch{9}), Epoch{3});
  EXPECT_EQ(ledger.floor_for(PartitionId{2}, {8, 101}, Epoch{9}), Epoch{9});
  ledger.note_floor(home, Epoch{9}, Epoch{5});
  EXPECT_EQ(ledger.floor_for(home, {8, 101}, Epoch{9}), Epoch{5});
}

TEST(OutcomeBudget, FitsTheBackupThatHoldsMost) {
  const NodeId a{1};
  const NodeId b{2};
  const NodeId c{3};
  const std::vector<Copies> partitions{{{a, b}}, {{b, c}}, {{c, b}}, {{b, a}}};
  const ClusterView view(ViewNumber{1}, a, 1, {a, b, c}, partitions, {{a, b, c}},
                         {{Epoch{}, Epoch{1}}});
  EXPECT_EQ(outcome_budget(view, 0, 1000), 250);
}

TEST(Dispatcher, CallsWaitForTheirOwnClientsRoomAndForExpiry) {
  struct Owner final : CallOwner {
    void on_replies(std::span<Call* const> /*calls*/) override {}
  } owner;
  ClientPool pool(4000, 1000);
  ClientAccount greedy(pool);
  ClientAccount modest(pool);
  Call large{.owner = &owner, .replies = &greedy};
  Call behind = large;
  Call other{.owner = &owner, .replies = &modest};
  const ManualClock clock;
  Dispatcher dispatcher(clock, 0);
  dispatcher.submit(std::array{&large, &behind, &other});
  dispatcher.poll();

  ASSERT_EQ(dispatcher.next(), &large);
  large.value.assign(100'000, 'v');
  dispatcher.await(large, Epoch{1});
  EXPECT_GE(pool.bytes(), 100'000U);
  EXPECT_EQ(dispatcher.next(), &other);
  EXPECT_EQ(dispatcher.next(), nullptr);
  EXPECT_EQ(dispatcher.backlog(), 0U);
  EXPECT_NE(dispatcher.due(), kNever);

  greedy.change(large.charged_bytes, 0);
  dispatcher.outcomes() = OutcomeLedger(100, 1);
  dispatcher.outcomes().add(101);
  EXPECT_EQ(dispatcher.next(), nullptr);
  dispatcher.outcomes().add(-1);
  EXPECT_EQ(dispatcher.next(), &behind);
}

TEST(Dispatcher, ALargeResultThatWasNotForeseenWaitsForRoom) {
  constexpr size_t kResultBytes = 100'000;
  ClientPool pool(4 * kResultBytes, kResultBytes);
  ClientAccount account(pool);
  Call first{.replies = &account};
  Call second = first;
  const ManualClock clock;
  Dispatcher dispatcher(clock, 0);
  dispatcher.submit(std::array{&first, &second});
  dispatcher.poll();
  ASSERT_EQ(dispatcher.next(), &first);
  ASSERT_EQ(dispatcher.next(), &second);
  first.value = second.value = std::string(kResultBytes, 'v');
  EXPECT_TRUE(Dispatcher::keeps_result(first));
  EXPECT_FALSE(Dispatcher::keeps_result(second));
  dispatcher.put_back(second);
  EXPECT_EQ(dispatcher.next(), nullptr);

  account.change(first.charged_bytes, 0);
  ASSERT_EQ(dispatcher.next(), &second);
  EXPECT_EQ(pool.bytes(), kResultBytes);
  second.value = first.value;
  EXPECT_TRUE(Dispatcher::keeps_result(second));
}

}  // namespace
}  // namespace tactus
