// The whole coordinator against scripted nodes, which check every view that they are given.
#include <gtest/gtest.h>

#include "server/coordinator/epoch_space.h"
#include "tests/coordinator/scripted_cluster.h"

namespace tactus {
namespace {

using namespace std::chrono_literals;

bool mentions(const std::string& text, std::string_view part) {
  return text.find(part) != std::string::npos;
}

std::map<uint32_t, int> primaries_by_node(const v1::ClusterStatus& status) {
  std::map<uint32_t, int> counts;
  for (const v1::PartitionStatus& partition : status.partitions()) ++counts[partition.primary()];
  return counts;
}

bool all_have_a_backup(const v1::ClusterStatus& status) {
  return std::ranges::all_of(status.partitions(),
                             [](const auto& partition) { return partition.backups_size() == 1; });
}

class Quiet : public testing::Test {
 protected:
  Quiet() { set_log_level(LogLevel::kOff); }
};

// Three nodes with two copies of each partition, under load.
class Scenario : public Quiet {
 protected:
  void SetUp() override {
    cluster.start_all();
    ASSERT_TRUE(cluster.becomes_healthy());
    ASSERT_TRUE(cluster.commits_within(100ms));
  }

  void go_idle() {
    cluster.write_every = 1h;
    cluster.run_for(100ms);
  }

  void stop_everything() {
    cluster.coordinators.clear();
    cluster.nodes.clear();
  }

  ScriptedCluster cluster{3, 2};
};

// Three nodes that may hold 1000 bytes, and have eight of the twelve partitions each.
class Memory : public Quiet {
 protected:
  void start_node(uint32_t id) {
    ScriptedNode& node = cluster.start_node(id);
    node.memory_limit = 1000;
    node.partition_bytes = sizes;
  }

  void resize(uint64_t bytes) {
    for (uint32_t partition = 0; partition < 12; ++partition) sizes[partition] = bytes;
    for (const auto& [id, node] : cluster.nodes) node->partition_bytes = sizes;
  }

  void start(uint64_t partition_bytes) {
    resize(partition_bytes);
    cluster.start_coordinator();
    for (const uint32_t id : {1, 2, 3}) start_node(id);
    ASSERT_TRUE(cluster.becomes_healthy());
  }

  size_t copies_on(uint32_t id) { return cluster.disks[id].copies.size() - 1; }

  std::map<uint32_t, uint64_t> sizes;
  ScriptedCluster cluster{3, 2};
};

TEST_F(Scenario, ANodeThatAsksGetsANewViewWithTheSamePlacementAndLosesNothing) {
  const control::View before = cluster.nodes[1]->view();
  const unsigned rebuilds = cluster.truth.rebuilds;
  ScriptedNode& asker = *cluster.nodes[2];
  asker.wants_new_view = true;
  ASSERT_TRUE(cluster.run_until([&] { return asker.view().number() > before.number(); }, 1500ms));
  asker.wants_new_view = false;
  cluster.run_for(5s);
  const control::View& after = cluster.nodes[1]->view();
  EXPECT_EQ(after.number(), before.number() + 1);
  EXPECT_TRUE(std::ranges::equal(after.members(), before.members()));
  for (int partition = 0; partition < before.partitions_size(); ++partition) {
    EXPECT_EQ(after.partitions(partition).DebugString(),
              before.partitions(partition).DebugString());
  }
  EXPECT_EQ(cluster.truth.rebuilds, rebuilds);
  EXPECT_EQ(cluster.truth.aborted, EpochSet());
  EXPECT_TRUE(cluster.status().healthy());
  EXPECT_TRUE(cluster.commits_within(100ms));
}

TEST_F(Scenario, NodesThatNeverStopAskingGetAViewASecondAndARebuildStillEnds) {
  const uint64_t first = cluster.status().view();
  for (const uint32_t id : {1, 2}) cluster.nodes[id]->wants_new_view = true;
  cluster.run_for(10s);
  EXPECT_GE(cluster.status().view(), first + 7);
  EXPECT_LE(cluster.status().view(), first + 10);
  EXPECT_EQ(cluster.truth.aborted, EpochSet());
  cluster.nodes.erase(3);
  cluster.run_for(10s);
  EXPECT_TRUE(all_have_a_backup(cluster.status()));
  cluster.start_node(3);
  EXPECT_TRUE(cluster.becomes_healthy());
}

TEST_F(Scenario, ANodeThatRefusesWritesIsAWarningInAHealthyCluster) {
  EXPECT_EQ(cluster.status().warnings_size(), 0);
  cluster.nodes[2]->refusal_cause = "its rows fill memory_limit";
  cluster.run_for(300ms);
  const v1::ClusterStatus status = cluster.status();
  EXPECT_TRUE(status.healthy());
  ASSERT_EQ(status.warnings_size(), 1);
  EXPECT_EQ(status.warnings(0).kind(), "refusing_writes");
  EXPECT_EQ(status.warnings(0).node(), 2U);
  EXPECT_PRED2(mentions, status.warnings(0).message(),
               "node 2 refuses writes: its rows fill memory_limit; delete rows");
  cluster.nodes[2]->refusal_cause.clear();
  cluster.run_for(300ms);
  EXPECT_EQ(cluster.status().warnings_size(), 0);
}

TEST_F(Memory, LostCopiesAreRebuiltAsFarAsTheyFitAndTheRestOnceThereIsRoom) {
  start(85);
  cluster.nodes.erase(2);
  cluster.run_for(10s);
  EXPECT_EQ(copies_on(1), 10);
  EXPECT_EQ(copies_on(3), 10);
  EXPECT_PRED2(mentions, cluster.status().problem(), "no room for more copies on nodes 1 and 3");
  EXPECT_TRUE(cluster.commits_within(100ms));
  resize(75);
  cluster.run_for(5s);
  EXPECT_TRUE(all_have_a_backup(cluster.status()));
  EXPECT_FALSE(mentions(cluster.status().problem(), "no room"));
}

TEST_F(Memory, ALargePartitionIsLeftOutAndAFullClusterTakesItsNodeBack) {
  start(10);
  sizes[0] = sizes[1] = 480;  // On nodes 1 and 2, and on 2 and 3.
  for (const auto& [id, node] : cluster.nodes) node->partition_bytes = sizes;
  cluster.nodes.erase(2);
  cluster.run_for(10s);
  const v1::ClusterStatus status = cluster.status();
  for (int partition = 0; partition < 12; ++partition)
    EXPECT_EQ(status.partitions(partition).backups_size(), partition < 2 ? 0 : 1) << partition;
  start_node(2);
  EXPECT_TRUE(cluster.becomes_healthy());
}

TEST_F(Memory, ANodeIsRemovedOnlyOnceTheOthersHaveRoom) {
  start(120);
  ASSERT_TRUE(cluster.coordinator().remove_node(3).ok());
  cluster.run_for(10s);
  EXPECT_EQ(cluster.truth.rebuilds, 0);
  EXPECT_PRED2(mentions, cluster.status().problem(), "no room for more copies on nodes 1 and 2");
  start_node(4);
  cluster.run_for(1s);
  ASSERT_TRUE(cluster.coordinator().add_node(4).ok());
  ASSERT_TRUE(cluster.becomes_healthy());
  EXPECT_EQ(cluster.exits[3], "dismissed");
}

TEST_F(Quiet, TheFirstViewWaitsForEveryNode) {
  ScriptedCluster cluster(3, 2);
  cluster.start_node(1);
  cluster.start_node(3);
  cluster.run_for(1s);
  cluster.start_coordinator();
  cluster.run_for(20s);
  EXPECT_FALSE(cluster.status().serving());
  EXPECT_PRED2(mentions, cluster.status().problem(), "start node 2");

  cluster.start_node(2);
  ASSERT_TRUE(cluster.becomes_healthy(100ms));
  const control::View& view = cluster.nodes[2]->view();
  EXPECT_EQ(view.number(), 1);
  ASSERT_EQ(view.cuts_size(), 1);
  EXPECT_EQ(view.cuts(0).last(), 0);
  EXPECT_EQ(view.cuts(0).next(), 1);
  EXPECT_EQ(view.lease_wait_ns(), 0);
  EXPECT_TRUE(cluster.status().nodes(0).has_clock_error_ns());
}

TEST_F(Quiet, ACrashBeforeTheFirstViewIsInstalledLosesNoCopy) {
  ScriptedCluster cluster(3, 2);
  cluster.start_all();
  while (cluster.metadata.saves() == 0) cluster.run_for(1us);
  cluster.coordinators.clear();
  cluster.nodes.clear();
  ASSERT_EQ(cluster.disks[1].view, 0);
  cluster.start_all();
  EXPECT_TRUE(cluster.becomes_healthy());
  EXPECT_EQ(cluster.truth.rebuilds, 0);
}

TEST_F(Quiet, UnderDrtmAViewWaitsOutOldLeases) {
  ScriptedCluster cluster(3, 2);
  cluster.settings.cluster.protocol = ProtocolKind::kDrtm;
  cluster.settings.cluster.lease = 200ms;
  cluster.start_all();
  ASSERT_TRUE(cluster.becomes_healthy());
  cluster.nodes.erase(1);
  EXPECT_FALSE(cluster.commits_within(400ms));
  EXPECT_TRUE(cluster.commits_within(100ms));
}

TEST_F(Quiet, ALoneMemberHasItsCeilingRaisedInGoodTime) {
  ScriptedCluster cluster(1, 1);
  cluster.start_all();
  ASSERT_TRUE(cluster.becomes_healthy());
  const uint64_t ceiling = cluster.nodes[1]->ceiling();
  cluster.nodes[1]->skip_to(ceiling - coordination::kEpochHeadroom / 4);
  cluster.run_for(500ms);
  const uint64_t raised = cluster.nodes[1]->ceiling();
  EXPECT_GT(raised, ceiling);

  cluster.start_coordinator();
  ASSERT_TRUE(cluster.becomes_healthy());
  EXPECT_EQ(cluster.nodes[1]->view().cuts().rbegin()->next(), raised);
}

TEST_F(Quiet, TheCeilingIsRaisedBetweenHeartbeatsIfEpochsAreThatFast) {
  static constexpr uint64_t kHeadroom = 8;
  struct LittleHeadroom final : Chaos {
    bool strikes(Rarity /*rarity*/) override { return false; }
    bool models_rtm() const override { return false; }
    uint64_t limit(const char* name, uint64_t usual) override {
      return std::string_view(name) == "coordinator.epoch_headroom" ? kHeadroom : usual;
    }
  } chaos;
  ScriptedCluster cluster(5, 2);
  cluster.chaos = &chaos;
  cluster.write_every = 1ms;
  cluster.start_all();
  ASSERT_TRUE(cluster.becomes_healthy());
  const size_t before = cluster.truth.acknowledged.size();
  cluster.run_for(cluster.settings.cluster.heartbeat);
  EXPECT_GT(cluster.truth.acknowledged.size() - before, 2 * kHeadroom);
  for (const auto& [id, node] : cluster.nodes)
    EXPECT_LT(*cluster.truth.acknowledged.rbegin(), node->ceiling());
}

TEST_F(Scenario, MembersThatCommitAmongThemselvesAreFollowedAndHaveTheirCeilingRaised) {
  go_idle();
  const uint64_t ceiling = cluster.nodes[1]->ceiling();
  const uint64_t reached = ceiling - coordination::kEpochHeadroom / 4;
  for (const auto& [id, node] : cluster.nodes) node->skip_to(reached);
  cluster.run_for(500ms);
  EXPECT_EQ(cluster.status().committed_epoch(), reached);
  for (const auto& [id, node] : cluster.nodes) EXPECT_GT(node->ceiling(), ceiling);
}

TEST_F(Scenario, EpochsWriteNoMetadataAndAnIdleClusterRunsNone) {
  const uint64_t saves = cluster.metadata.saves();
  cluster.run_for(2s);
  EXPECT_GT(cluster.truth.acknowledged.size(), 100);
  go_idle();
  const uint64_t committed = cluster.status().committed_epoch();
  cluster.run_for(60s);
  EXPECT_EQ(cluster.status().committed_epoch(), committed);
  EXPECT_EQ(cluster.metadata.saves(), saves);
}

TEST_F(Scenario, LostMessagesDelayEpochsButChangeNoView) {
  cluster.network.set_faults({.loss = 0.2, .repeat = 0.2, .reorder = 0.2});
  for (int round = 0; round < 50; ++round) ASSERT_TRUE(cluster.commits_within(2s));
  EXPECT_EQ(cluster.status().view(), 1);
}

TEST_F(Scenario, AKilledNodeIsReplacedAtOnceAndLaterGetsItsPartitionsBack) {
  cluster.nodes.erase(2);
  cluster.run_for(2ms);
  EXPECT_TRUE(cluster.commits_within(40ms));
  EXPECT_EQ(cluster.status().nodes(1).state(), "down");
  EXPECT_EQ(primaries_by_node(cluster.status()), (std::map<uint32_t, int>{{1, 6}, {3, 6}}));
  cluster.run_for(2s);
  EXPECT_EQ(cluster.truth.rebuilds, 0);
  EXPECT_TRUE(cluster.run_until([&] { return all_have_a_backup(cluster.status()); }, 3s));
  EXPECT_FALSE(cluster.status().healthy());

  cluster.nodes.erase(3);
  cluster.run_for(2ms);
  EXPECT_TRUE(cluster.commits_within(40ms));

  cluster.disks.erase(2);
  cluster.start_all();
  ASSERT_TRUE(cluster.becomes_healthy());
  EXPECT_EQ(primaries_by_node(cluster.status()), (std::map<uint32_t, int>{{1, 4}, {2, 4}, {3, 4}}));
  EXPECT_TRUE(all_have_a_backup(cluster.status()));
}

TEST_F(Scenario, APausedNodeIsEvictedAfterTheTimeout) {
  cluster.nodes[1]->paused = true;
  cluster.run_for(1800ms);
  EXPECT_EQ(cluster.status().view(), 1);
  EXPECT_TRUE(cluster.commits_within(500ms));
  cluster.nodes[1]->paused = false;
  EXPECT_TRUE(cluster.becomes_healthy());
}

TEST_F(Scenario, APausedCoordinatorBlamesNobody) {
  for (const Duration pause : {1950ms, 10000ms}) {
    cluster.coordinators[0].paused = true;
    cluster.run_for(pause);
    cluster.coordinators[0].paused = false;
    EXPECT_TRUE(cluster.commits_within(1s));
    EXPECT_TRUE(cluster.becomes_healthy());
  }
  EXPECT_EQ(cluster.truth.rebuilds, 0);
}

TEST_F(Scenario, APartitionWithNoCopyIsWaitedFor) {
  cluster.nodes.erase(1);
  cluster.nodes.erase(2);
  cluster.run_for(30s);
  EXPECT_FALSE(cluster.status().serving());
  EXPECT_PRED2(mentions, cluster.status().problem(), "need nodes 1 or 2");

  cluster.disks.erase(1);
  cluster.start_node(1);
  EXPECT_FALSE(cluster.commits_within(30s));
  EXPECT_PRED2(mentions, cluster.status().problem(), "data of node 1 is empty");

  cluster.start_node(2);
  EXPECT_TRUE(cluster.becomes_healthy());
}

TEST_F(Scenario, AnOldDiskDoesNotDragTheCutBack) {
  const ScriptedDisk old = cluster.disks[1];
  cluster.run_for(1s);
  stop_everything();
  cluster.disks[1] = old;
  cluster.start_coordinator();
  cluster.start_node(1);
  cluster.start_node(2);
  EXPECT_FALSE(cluster.commits_within(30s));
  cluster.start_node(3);
  EXPECT_TRUE(cluster.becomes_healthy());
}

TEST_F(Scenario, ARestartWaitsAWhileForAllMembers) {
  go_idle();
  stop_everything();
  cluster.start_coordinator();
  cluster.run_for(30s);
  cluster.start_node(1);
  cluster.start_node(2);
  cluster.run_for(4s);
  cluster.start_node(3);
  EXPECT_TRUE(cluster.becomes_healthy(100ms));
  EXPECT_EQ(cluster.truth.rebuilds, 0);

  cluster.start_coordinator();
  cluster.nodes.erase(3);
  EXPECT_TRUE(cluster.run_until([&] { return cluster.status().serving(); }, 5500ms));
}

TEST_F(Scenario, PlannedChangesAbortNoEpoch) {
  cluster.write_every = 200us;
  cluster.nodes[1]->leaving = true;
  cluster.run_for(300ms);
  EXPECT_EQ(cluster.exits[1], "dismissed");
  EXPECT_TRUE(cluster.status().serving());
  cluster.start_node(1);
  EXPECT_TRUE(cluster.becomes_healthy());
  EXPECT_EQ(cluster.truth.aborted, EpochSet());
}

// A drain that the members never finish is given up after 200 ms.
TEST_F(Scenario, ADrainEndsAsSoonAsEveryMemberHasDrained) {
  cluster.nodes[1]->leaving = true;
  EXPECT_TRUE(cluster.run_until([&] { return cluster.exits.contains(1); }, 180ms));
}

TEST_F(Scenario, NodesThatAllLeaveComeBackComplete) {
  go_idle();
  for (auto& [id, node] : cluster.nodes) node->leaving = true;
  cluster.run_for(300ms);
  EXPECT_TRUE(cluster.nodes.empty());
  cluster.start_all();
  EXPECT_TRUE(cluster.becomes_healthy());
  EXPECT_EQ(cluster.truth.rebuilds, 0);
}

TEST_F(Scenario, NodesAreAddedAndRemoved) {
  EXPECT_EQ(cluster.coordinator().add_node(4).error().code, ErrorCode::kUnavailable);
  EXPECT_EQ(cluster.coordinator().add_node(256).error().code, ErrorCode::kInvalidArgument);
  cluster.start_node(4);
  cluster.run_for(5s);
  EXPECT_EQ(cluster.status().nodes(3).state(), "joining");
  EXPECT_EQ(cluster.status().view(), 1);

  ASSERT_TRUE(cluster.coordinator().add_node(4).ok());
  EXPECT_FALSE(cluster.status().healthy());
  ASSERT_TRUE(cluster.becomes_healthy());
  EXPECT_EQ(primaries_by_node(cluster.status())[4], 3);

  ASSERT_TRUE(cluster.coordinator().remove_node(1).ok());
  ASSERT_TRUE(cluster.coordinator().remove_node(2).ok());
  EXPECT_PRED2(mentions, cluster.coordinator().remove_node(3).error().message, "replicas");
  EXPECT_FALSE(cluster.coordinator().remove_node(9).ok());
  ASSERT_TRUE(cluster.becomes_healthy());
  EXPECT_EQ(primaries_by_node(cluster.status()), (std::map<uint32_t, int>{{3, 6}, {4, 6}}));
  EXPECT_EQ(cluster.status().nodes_size(), 2);
  EXPECT_EQ(cluster.exits[1], "dismissed");
  EXPECT_EQ(cluster.truth.aborted, EpochSet());
}

TEST_F(Scenario, StrangersAreRefused) {
  cluster.start_node(1, 11);
  cluster.disks[4].cluster_id = "elsewhere";
  cluster.start_node(4);
  cluster.start_node(5).agreed["plugin bank"] = "1f";
  cluster.start_node(6).agreed["partitions"] = "7";
  cluster.run_for(1s);
  EXPECT_PRED2(mentions, cluster.exits[11], "node 1 is already running");
  EXPECT_PRED2(mentions, cluster.exits[4], "another cluster, \"elsewhere\"");
  EXPECT_PRED2(mentions, cluster.exits[5], "\"plugin bank\" is \"1f\" on this node and missing");
  EXPECT_PRED2(mentions, cluster.exits[6], "set it to 12");
  EXPECT_EQ(cluster.status().view(), 1);
}

TEST_F(Scenario, ASecondProcessTakesOverFromOneThatHasGoneSilent) {
  cluster.nodes[1]->paused = true;
  cluster.start_node(1, 11);
  cluster.run_for(2500ms);
  EXPECT_TRUE(cluster.becomes_healthy());
  EXPECT_TRUE(cluster.exits.empty());
}

TEST_F(Scenario, SettingsChangeAcrossARestartAndTheOddNodeIsRefused) {
  stop_everything();
  cluster.start_all();
  cluster.nodes[2]->agreed["protocol"] = cluster.nodes[3]->agreed["protocol"] = "lt-occ";
  go_idle();
  EXPECT_PRED2(mentions, cluster.exits[1], "\"protocol\" is \"pt-occ\"");
  cluster.start_node(1).agreed["protocol"] = "lt-occ";
  EXPECT_TRUE(cluster.becomes_healthy());
  EXPECT_EQ(cluster.status().protocol(), "lt-occ");
}

TEST_F(Scenario, ARecordThatDoesNotFitStopsTheCoordinator) {
  cluster.settings.cluster.partitions = 13;
  cluster.start_coordinator();
  cluster.run_for(1s);
  EXPECT_PRED2(mentions, cluster.coordinator().failure().value().message, "formed with 12");

  cluster.settings.cluster.partitions = 12;
  cluster.metadata.record()[20] ^= 1;
  cluster.start_coordinator();
  cluster.run_for(1s);
  EXPECT_EQ(cluster.coordinator().failure().value().code, ErrorCode::kCorrupt);
  EXPECT_TRUE(cluster.exits.empty());
}

TEST_F(Scenario, AnOldRecordIsNotUsed) {
  const std::string old = cluster.metadata.record();
  cluster.start_coordinator();
  ASSERT_TRUE(cluster.becomes_healthy());
  stop_everything();
  cluster.metadata.record() = old;
  cluster.start_all();
  EXPECT_FALSE(cluster.commits_within(30s));
  EXPECT_PRED2(mentions, cluster.status().problem(), "older than the data of nodes 1, 2 and 3");
  EXPECT_PRED2(mentions, cluster.status().problem(), "run 'tactus recover --config FILE'");

  EXPECT_TRUE(cluster.coordinator().recover(false).value());
  EXPECT_TRUE(cluster.becomes_healthy());
  EXPECT_TRUE(cluster.commits_within(100ms));
  EXPECT_FALSE(cluster.coordinator().recover(false).value());
}

TEST_F(Scenario, RunningNodesFollowACoordinatorWhoseTermsBeganAgain) {
  for (int restart = 0; restart < 3; ++restart) {
    cluster.start_coordinator();
    ASSERT_TRUE(cluster.becomes_healthy());
  }
  cluster.coordinators.clear();
  cluster.metadata.lose_everything();
  cluster.start_coordinator();
  EXPECT_FALSE(cluster.commits_within(10s));
  EXPECT_TRUE(cluster.exits.empty());
  EXPECT_TRUE(cluster.coordinator().recover(false).value());
  EXPECT_TRUE(cluster.becomes_healthy());
  EXPECT_TRUE(cluster.commits_within(100ms));
  EXPECT_EQ(cluster.truth.rebuilds, 0);
}

TEST_F(Scenario, ASlowDiskIsLeftOutUntilItIsMendedAndLongerAfterARelapse) {
  const auto is_member = [&] { return cluster.nodes[1]->view().members_size() == 3; };
  ScriptedNode& node = *cluster.nodes[2];
  node.sync_time = 500ms;
  EXPECT_FALSE(cluster.run_until([&] { return !is_member(); }, 2500ms));
  ASSERT_TRUE(cluster.run_until([&] { return !is_member(); }, 1s));
  cluster.run_for(10s);
  const uint64_t view = cluster.status().view();
  EXPECT_PRED2(mentions, cluster.status().problem(), "node 2 is left out until its disk is mended");
  node.sync_time = 70ms;  // Too fast to be left out for, and too slow to come back.
  cluster.run_for(60s);
  EXPECT_EQ(cluster.status().view(), view);

  node.sync_time = 1ms;
  ASSERT_TRUE(cluster.becomes_healthy(5s));
  node.sync_time = 500ms;
  ASSERT_TRUE(cluster.run_until([&] { return !is_member(); }, 4s));
  node.sync_time = 1ms;
  EXPECT_FALSE(cluster.run_until(is_member, 5500ms));
  EXPECT_TRUE(cluster.becomes_healthy(3s));
}

TEST_F(Scenario, NobodyIsLeftOutForASlownessThatIsSharedOrBrief) {
  for (const auto& [id, node] : cluster.nodes) node->sync_time = id * 300ms;
  cluster.run_for(60s);
  EXPECT_EQ(cluster.status().warnings_size(), 3);
  for (const auto& [id, node] : cluster.nodes) node->sync_time = 1ms;
  for (int spell = 0; spell < 10; ++spell) {
    cluster.nodes[3]->sync_time = 2s;
    cluster.run_for(2500ms);
    cluster.nodes[3]->sync_time = 1ms;
    cluster.run_for(300ms);
  }
  for (const auto& [id, node] : cluster.nodes) {
    node->disk_hangs = true;
    node->pending_sync = 1min;
  }
  cluster.run_for(60s);
  EXPECT_EQ(cluster.status().view(), 1);
}

TEST_F(Scenario, ASlowDiskWithALastCopyStaysUntilThatIsRebuilt) {
  cluster.settings.cluster.replicas = 1;
  cluster.start_coordinator();
  ASSERT_TRUE(cluster.becomes_healthy());
  const uint64_t view = cluster.status().view();
  cluster.nodes[2]->sync_time = 500ms;
  cluster.run_for(60s);
  EXPECT_EQ(cluster.status().view(), view);
  EXPECT_TRUE(cluster.status().healthy());
  EXPECT_PRED2(mentions, cluster.status().warnings(0).message(), "it has the last copy");
  ASSERT_TRUE(cluster.coordinator().remove_node(2).ok());
  EXPECT_TRUE(cluster.run_until([&] { return cluster.exits.contains(2); }, 5s));
}

TEST_F(Scenario, ASilentMemberIsNamedBeforeItIsEvicted) {
  cluster.nodes[3]->paused = true;
  cluster.run_for(1200ms);
  EXPECT_FALSE(cluster.status().healthy());
  EXPECT_PRED2(mentions, cluster.status().problem(),
               "commits have stalled: node 3 has not answered");
}

TEST_F(Scenario, ANodeThatCrashesOnJoiningIsHeldBack) {
  for (const Instant end = cluster.now() + 10min; cluster.now() < end;) {
    const ScriptedNode& node = cluster.start_node(3);
    cluster.run_until([&] { return node.view().number() != 0; }, 1min);
  }
  EXPECT_LT(cluster.status().view(), 120);
  cluster.start_node(3);
  cluster.run_for(1s);
  EXPECT_PRED2(mentions, cluster.status().problem(), "node 3 is held back for another");
  EXPECT_TRUE(cluster.becomes_healthy(40s));
  cluster.run_for(10s);
  cluster.start_node(3);
  EXPECT_TRUE(cluster.becomes_healthy(2s));
}

TEST_F(Scenario, ABrokenPathGetsANewViewAndThenAnEviction) {
  cluster.truth.broken_paths = {{1, 2}, {2, 3}};
  ASSERT_TRUE(cluster.run_until([&] { return cluster.status().view() == 2; }, 200ms));
  EXPECT_EQ(cluster.nodes[1]->view().members_size(), 3);
  cluster.run_for(1s);
  EXPECT_EQ(primaries_by_node(cluster.status()), (std::map<uint32_t, int>{{1, 6}, {3, 6}}));

  cluster.run_for(120s);
  EXPECT_LT(cluster.status().view(), 40);
  cluster.truth.broken_paths.clear();
  EXPECT_TRUE(cluster.becomes_healthy(40s));
}

TEST_F(Scenario, ABrokenLoopbackGetsANewViewAndThenAnEviction) {
  cluster.truth.broken_paths = {{2, 2}};
  ASSERT_TRUE(cluster.run_until([&] { return cluster.status().view() == 2; }, 200ms));
  EXPECT_EQ(cluster.nodes[1]->view().members_size(), 3);
  cluster.run_for(1s);
  EXPECT_EQ(primaries_by_node(cluster.status()), (std::map<uint32_t, int>{{1, 6}, {3, 6}}));
  cluster.truth.broken_paths.clear();
  EXPECT_TRUE(cluster.becomes_healthy(40s));
}

TEST_F(Scenario, ANodeWithAHungDiskIsLeftOut) {
  cluster.nodes[3]->disk_hangs = true;
  cluster.run_for(9s);
  EXPECT_EQ(cluster.status().view(), 1);
  EXPECT_TRUE(cluster.commits_within(13s));
  cluster.nodes[3]->disk_hangs = false;
  EXPECT_TRUE(cluster.becomes_healthy());
}

TEST_F(Quiet, ADeposedCoordinatorChangesNothing) {
  ScriptedCluster cluster(3, 2, 1, 2);
  cluster.start_all();
  ASSERT_TRUE(cluster.becomes_healthy());
  const v1::ClusterStatus follower = cluster.coordinators[1].actor->status();
  EXPECT_FALSE(follower.leader());
  EXPECT_PRED2(mentions, follower.problem(), "coordinator-0");

  cluster.metadata.depose(1h);
  cluster.nodes.erase(3);
  cluster.run_for(100ms);
  EXPECT_EQ(cluster.nodes[1]->view().number(), 1);
  cluster.start_node(3);
  ASSERT_TRUE(cluster.becomes_healthy());
  EXPECT_TRUE(cluster.coordinators[1].actor->status().leader());
}

void inject_fault(ScriptedCluster& cluster) {
  Random& random = cluster.random;
  const auto node = static_cast<uint32_t>(random.between(1, cluster.settings.nodes.size()));
  const auto coordinator =
      static_cast<unsigned>(random.below(cluster.settings.coordinators.size()));
  const bool up = cluster.nodes.contains(node);
  const std::vector<std::function<void()>> faults = {
      [&] { cluster.nodes.erase(node); },
      [&] { cluster.start_node(node); },
      [&] { cluster.nodes.clear(); },
      [&] {
        if (up) cluster.nodes[node]->paused = true;
      },
      [&] {
        if (up) cluster.nodes[node]->leaving = true;
      },
      [&] { cluster.start_coordinator(coordinator); },
      [&] { cluster.coordinators[coordinator].paused = true; },
      [&] { cluster.metadata.depose(Duration(random.below(3'000'000'000))); },
      [&] { cluster.network.set_cut(static_cast<NodeId>(node), coordinator, true); },
      [&] { cluster.network.break_connection(static_cast<NodeId>(node)); },
      [&] { cluster.truth.broken_paths.emplace(node, node + 1); },
      [&] { cluster.network.mend_all(); },
      [&] { cluster.start_all(); },
      [&] { cluster.start_all(); },
      [&] { cluster.start_all(); },
  };
  faults[random.below(faults.size())]();
}

// Returns the number of acknowledged epochs.
size_t run_with_faults(uint64_t seed) {
  Random shape(seed);
  const auto nodes = static_cast<unsigned>(shape.between(1, 5));
  ScriptedCluster cluster(nodes, shape.between(1, std::min(nodes, 3U)), seed, shape.between(1, 3));
  cluster.settings.cluster.partitions = shape.between(1, 7);
  cluster.write_every = 40ms;
  cluster.network.set_faults({.max_delay = 5ms, .loss = 0.05, .repeat = 0.05, .reorder = 0.05});
  cluster.metadata.set_failure_rate(0.05);
  cluster.start_all();
  for (int fault = 0; fault < 25; ++fault) {
    cluster.run_for(Duration(shape.below(shape.chance(0.5) ? 30'000'000 : 1'500'000'000)));
    inject_fault(cluster);
  }
  cluster.network.mend_all();
  cluster.metadata.set_failure_rate(0);
  cluster.truth.broken_paths.clear();
  const auto converged = [&] {
    cluster.start_all();
    return cluster.status().healthy() && cluster.commits_within(1s);
  };
  EXPECT_TRUE(cluster.run_until(converged, 60s)) << cluster.status().problem();
  for (const auto& [id, exit] : cluster.exits) EXPECT_EQ(exit, "dismissed");
  return cluster.truth.acknowledged.size();
}

TEST_F(Quiet, RandomFaultsLoseNothingAndTheClusterConverges) {
  const char* const more = std::getenv("TACTUS_SEEDS");
  const uint64_t seeds = more != nullptr ? std::stoull(more) : 150;
  size_t acknowledged = 0;
  for (uint64_t seed = 1; seed <= seeds && !HasFailure(); ++seed) {
    SCOPED_TRACE(seed);
    acknowledged += run_with_faults(seed);
  }
  EXPECT_GT(acknowledged, 20 * seeds);
  EXPECT_EQ(run_with_faults(1), run_with_faults(1));
}

}  // namespace
}  // namespace tactus
