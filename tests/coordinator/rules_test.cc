// The coordinator's pure parts: the cut, placement, the clock bound and the record.
#include <gtest/gtest.h>

#include <cmath>
#include <set>
#include <utility>

#include "common/random.h"
#include "server/coordinator/clock_sync.h"
#include "server/coordinator/cut.h"
#include "server/coordinator/placement.h"

namespace tactus::coordination {
namespace {

using namespace std::chrono_literals;

Nodes first_nodes(size_t count) {
  Nodes nodes;
  for (size_t id = 1; id <= count; ++id) nodes.push_back(static_cast<NodeId>(id));
  return nodes;
}

// View 2 runs from epoch 100; view 1 was cut at 5.
ClusterRecord running_record(size_t nodes, unsigned partitions, unsigned replicas) {
  ClusterRecord record{.cluster_id = "c",
                       .agreed = {{"protocol", "drtm"}},
                       .view = ViewNumber{2},
                       .members = first_nodes(nodes),
                       .cuts = {{Epoch{0}, Epoch{1}}, {Epoch{5}, Epoch{100}}},
                       .ceiling = Epoch{200},
                       .started_view = ViewNumber{2},
                       .started_cut = Epoch{5}};
  record.placement = even_plan(record.members, partitions, replicas).placement;
  for (const NodeId node : record.members) record.roster[node].disk_id = raw(node);
  return record;
}

// The epochs with writes, in order: 5, then 101, 103 and so on. A node's state is how many of them
// it has prepared.
Epoch written(size_t index) { return Epoch{index == 0 ? 5 : 99 + 2 * index}; }

struct Crash {
  FreezeReports reports;
  Nodes present;
  std::map<NodeId, size_t> holds;  // For nodes with their own folder, from this view.
  size_t acknowledged = 0;
  Nodes intact;  // Present, and with all that they ever synced.
};

Crash random_crash(const ClusterRecord& record, Random& random) {
  Crash crash{.acknowledged = random.below(5)};
  const bool some_continuous = random.chance(0.5);
  for (const NodeId node : record.members) {
    if (random.chance(0.2)) continue;
    size_t prepared = crash.acknowledged + random.below(2);
    FreezeReport report{.disk_id = raw(node), .stored_view = record.view};
    const uint64_t fate = random.below(10);
    if (fate == 0) prepared = random.below(prepared + 1);
    if (fate == 1) report.disk_id = 99;
    if (fate == 2) report.stored_view = ViewNumber{random.below(2)};
    if (fate > 2) crash.intact.push_back(node);
    if (fate > 5 && some_continuous) report.started_view = record.view;
    if (fate == 1 || fate == 2) {
      prepared = 0;
    } else {
      crash.holds[node] = prepared;
    }
    // Before its first write in this view, a log may end in an aborted epoch, or be empty.
    report.prepared = prepared > 0 ? written(prepared) : Epoch{random.below(8)};
    report.committed = prepared > 0 ? written(prepared - 1) : Epoch{};
    crash.reports[node] = report;
    crash.present.push_back(node);
  }
  return crash;
}

bool covers(const PartitionMap& placement, const Nodes& nodes) {
  return std::ranges::all_of(placement, [&](const Copies& copies) {
    return std::ranges::any_of(copies.complete, [&](NodeId node) { return has(nodes, node); });
  });
}

void check_against_model(const ClusterRecord& record, const Crash& crash,
                         const CutDecision& decision) {
  // Only if some partition has no intact copy and nobody knows better can anything be lost.
  if (covers(record.placement, crash.intact)) {
    ASSERT_GE(decision.cut, written(crash.acknowledged));
  }
  ASSERT_GE(decision.cut, record.last_cut());
  ASSERT_TRUE(decision.cut == written(0) ||
              (decision.cut > Epoch{100} && raw(decision.cut) % 2 == 1));
  for (const auto& [node, report] : crash.reports) {
    ASSERT_GE(decision.cut, report.committed);
    if (report.started_view == record.view) {
      ASSERT_GE(written(crash.holds.at(node)), decision.cut) << "a running node has to rebuild";
    }
  }
  for (size_t partition = 0; partition < record.placement.size(); ++partition) {
    Nodes expected = record.placement[partition].complete;
    std::erase_if(expected, [&](NodeId node) {
      return !crash.holds.contains(node) || written(crash.holds.at(node)) < decision.cut;
    });
    ASSERT_FALSE(expected.empty());
    ASSERT_EQ(decision.placement[partition].complete, expected);
  }
}

TEST(Cut, CoversWhatWasAcknowledgedAndKeepsExactlyTheCopiesThatHoldIt) {
  int decided = 0;
  int refused = 0;
  for (uint64_t seed = 1; seed <= 20'000 && !HasFailure(); ++seed) {
    SCOPED_TRACE(seed);
    Random random(seed);
    const size_t nodes = random.between(1, 5);
    const ClusterRecord record =
        running_record(nodes, random.between(1, 8), random.between(1, nodes));
    const Crash crash = random_crash(record, random);
    const CutDecision decision = decide_cut(record, crash.reports, crash.present, {});
    if (decision.missing.empty()) {
      ++decided;
      check_against_model(record, crash, decision);
    } else {
      ++refused;
      EXPECT_FALSE(covers(record.placement, crash.intact));
    }
  }
  EXPECT_GT(decided, 5000);
  EXPECT_GT(refused, 2000);
}

FreezeReport restarted(NodeId node, uint64_t prepared, uint64_t stored_view = 2) {
  return {
      .disk_id = raw(node), .prepared = Epoch{prepared}, .stored_view = ViewNumber{stored_view}};
}

TEST(Cut, ACommitThatTheCoordinatorSawExposesAnOldDisk) {
  const ClusterRecord record = running_record(2, 2, 1);
  const FreezeReports reports = {{NodeId{1}, restarted(NodeId{1}, 103)},
                                 {NodeId{2}, restarted(NodeId{2}, 101)}};
  EXPECT_EQ(decide_cut(record, reports, record.members, Epoch{102}).cut, Epoch{101});
  EXPECT_EQ(decide_cut(record, reports, record.members, Epoch{103}).missing,
            std::vector<size_t>{1});
}

TEST(Cut, AFolderThatMayPredateItsRebuildDoesNotCount) {
  ClusterRecord record = running_record(2, 1, 2);
  record.view = ViewNumber{3};
  record.placement[0].fresh = {NodeId{2}};
  const Nodes second = {NodeId{2}};
  EXPECT_EQ(decide_cut(record, {{NodeId{2}, restarted(NodeId{2}, 5, 2)}}, second, {}).missing,
            std::vector<size_t>{0});
  EXPECT_TRUE(
      decide_cut(record, {{NodeId{2}, restarted(NodeId{2}, 5, 3)}}, second, {}).missing.empty());
}

TEST(Cut, ViewsWithoutWritesDoNotLengthenTheList) {
  const ClusterRecord record = running_record(1, 1, 1);
  EXPECT_EQ(cuts_after(record, Epoch{5}),
            (std::vector<Cut>{{Epoch{0}, Epoch{1}}, {Epoch{5}, Epoch{200}}}));
  EXPECT_EQ(cuts_after(record, Epoch{101}).size(), 3);
}

TEST(Cut, ACleanStopProvesThatAFolderIsNoOldOne) {
  const ClusterRecord record = running_record(3, 3, 2);
  FreezeReports reports = {{NodeId{1}, restarted(NodeId{1}, 103)},
                           {NodeId{2}, restarted(NodeId{2}, 103)},
                           {NodeId{3}, restarted(NodeId{3}, 101)}};
  EXPECT_EQ(decide_cut(record, reports, record.members, {}).cut, Epoch{103});
  reports[NodeId{3}].stopped_cleanly = true;
  const CutDecision decision = decide_cut(record, reports, record.members, {});
  EXPECT_EQ(decision.cut, Epoch{101});
  EXPECT_EQ(decision.placement, record.placement);
  EXPECT_FALSE(decision.has_continuous_member);

  reports[NodeId{3}].stored_view = ViewNumber{1};  // It is a copy from after an earlier stop.
  EXPECT_EQ(decide_cut(record, reports, record.members, {}).cut, Epoch{103});
}

TEST(Cut, OnlyThoseBelowEveryCheckpointArePruned) {
  ClusterRecord record = running_record(1, 1, 1);
  record.cuts.clear();
  for (uint64_t view = 1; view <= 100; ++view)
    record.cuts.push_back({Epoch{100 * view}, Epoch{100 * view + 50}});
  EXPECT_GT(checkpoint_wanted(record, nullptr), Epoch{8000});
  prune_cuts(record, Epoch{1049}, nullptr);
  EXPECT_EQ(record.cuts.front().last, Epoch{1000});
  EXPECT_EQ(record.cuts_known_from, Epoch{950});
  prune_cuts(record, Epoch{1'000'000}, nullptr);
  EXPECT_EQ(record.cuts.size(), 16);
  EXPECT_EQ(checkpoint_wanted(record, nullptr), Epoch{});
}

// The copies in `after` that `before` lacks, by node.
std::map<NodeId, size_t> gains(const TargetMap& before, const TargetMap& after) {
  std::map<NodeId, size_t> counts;
  for (size_t partition = 0; partition < after.size(); ++partition) {
    for (const NodeId node : after[partition]) {
      if (!has(before[partition], node)) ++counts[node];
    }
  }
  return counts;
}

TEST(Targets, ANewNodeTakesItsShareAndNothingElseMoves) {
  for (const unsigned partitions : {12U, 13U, 64U, 256U}) {
    for (unsigned replicas = 1; replicas <= 3; ++replicas) {
      TargetMap targets = even_plan(first_nodes(3), partitions, replicas).targets;
      for (size_t count = 4; count <= 9; ++count) {
        const TargetMap grown = rebalance_targets(targets, first_nodes(count), {}, replicas);
        const std::map<NodeId, size_t> share{
            {static_cast<NodeId>(count), size_t{partitions} * replicas / count}};
        EXPECT_EQ(gains(targets, grown), share) << partitions << " partitions";
        std::map<NodeId, size_t> primaries;
        for (const Nodes& each : grown) ++primaries[each.front()];
        for (const auto& [node, led] : primaries) EXPECT_LE(led, partitions / count + 1);
        targets = grown;
      }
    }
  }
}

TEST(Targets, AreSpreadOverZonesAndYieldThemselves) {
  for (uint64_t seed = 1; seed <= 500 && !HasFailure(); ++seed) {
    SCOPED_TRACE(seed);
    Random random(seed);
    const auto replicas = static_cast<unsigned>(random.between(1, 4));
    TargetMap targets = round_robin_targets(first_nodes(3), random.between(1, 30), replicas);
    for (int change = 0; change < 4; ++change) {
      Nodes roster = first_nodes(9);
      std::erase_if(roster, [&](NodeId node) { return node != NodeId{5} && random.chance(0.4); });
      Zones zones;
      for (const NodeId node : roster) {
        if (random.chance(0.9)) zones[node] = std::to_string(random.below(3));
      }
      const auto count_zones = [&](const Nodes& nodes) {
        std::set<std::string> names;
        for (const NodeId node : nodes)
          names.insert(zones.contains(node) ? zones[node] : "own " + std::to_string(raw(node)));
        return names.size();
      };
      targets = rebalance_targets(targets, roster, zones, replicas);
      for (const Nodes& each : targets) {
        EXPECT_EQ(std::set(each.begin(), each.end()).size(),
                  std::min<size_t>(replicas, roster.size()));
        EXPECT_EQ(count_zones(each), std::min<size_t>(replicas, count_zones(roster)));
        for (const NodeId node : each) EXPECT_TRUE(has(roster, node));
      }
      EXPECT_EQ(rebalance_targets(targets, roster, zones, replicas), targets);
    }
  }
}

TEST(Placement, ALostCopyIsReplacedInAnotherZoneThanTheOneThatIsLeft) {
  const Nodes all = first_nodes(6);
  Zones zones;
  for (const NodeId node : all) zones[node] = raw(node) <= 3 ? "a" : "b";
  const Plan even = even_plan(all, 12, 2, zones);
  PartitionMap held = even.placement;
  for (Copies& copies : held) std::erase(copies.complete, NodeId{1});
  const Plan plan = next_plan(held, {.replicas = 2,
                                     .roster = all,
                                     .present = {all.begin() + 1, all.end()},
                                     .targets = even.targets,
                                     .zones = zones});
  size_t replaced = 0;
  for (const Copies& copies : plan.placement) {
    for (const NodeId node : copies.rebuilding) EXPECT_EQ(zones[node], "a");
    replaced += copies.rebuilding.size();
  }
  EXPECT_EQ(replaced, 4);
}

TEST(Placement, IsEvenAndSpreadsEachNodesBackups) {
  const Plan plan = even_plan(first_nodes(4), 12, 2);
  std::set<Nodes> pairs;
  for (size_t partition = 0; partition < 12; ++partition) {
    const Nodes& holders = plan.placement[partition].complete;
    ASSERT_EQ(holders.size(), 2);
    EXPECT_EQ(raw(holders[0]), partition % 4 + 1);
    EXPECT_NE(holders[0], holders[1]);
    pairs.insert(holders);
  }
  EXPECT_EQ(pairs.size(), 12);
}

// Takes steps until the plan is final. Every rebuild succeeds.
Plan settle(PartitionMap held, const PlacementInput& input) {
  const size_t needed = std::min<size_t>(input.replicas, input.roster.size());
  for (int step = 0; step < 4; ++step) {
    Plan plan = next_plan(held, input);
    const bool proven = std::ranges::all_of(held, &Nodes::empty, &Copies::fresh);
    if (proven && plan.placement == held) return plan;
    for (size_t partition = 0; partition < held.size(); ++partition) {
      Copies& copies = plan.placement[partition];
      const Copies& before = held[partition];
      const size_t trusted = before.complete.size() - before.fresh.size();
      EXPECT_GE(copies.complete.size() - copies.fresh.size(), std::min(trusted, needed));
      for (const NodeId node : copies.complete) EXPECT_TRUE(has(before.complete, node));
      copies.fresh = std::exchange(copies.rebuilding, {});
      copies.complete.insert(copies.complete.end(), copies.fresh.begin(), copies.fresh.end());
    }
    held = std::move(plan.placement);
  }
  ADD_FAILURE() << "the placement does not settle";
  return {};
}

TEST(Placement, ReplacesLostCopiesAndReturnsToTheEvenOne) {
  for (uint64_t seed = 1; seed <= 1000 && !HasFailure(); ++seed) {
    SCOPED_TRACE(seed);
    Random random(seed);
    const Nodes all = first_nodes(random.between(3, 7));
    const auto partitions = static_cast<unsigned>(random.between(1, 20));
    const auto replicas = static_cast<unsigned>(random.between(2, 3));
    const auto lost = static_cast<NodeId>(random.between(1, all.size()));
    PartitionMap held = even_plan(all, partitions, replicas).placement;
    for (Copies& copies : held) std::erase(copies.complete, lost);
    Nodes rest = all;
    std::erase(rest, lost);

    const Plan waiting = next_plan(held, {replicas, all, rest, {lost}});
    for (const Copies& copies : waiting.placement) EXPECT_TRUE(copies.rebuilding.empty());
    held = settle(held, {replicas, all, rest}).placement;
    for (size_t partition = 0; partition < partitions; ++partition) {
      EXPECT_EQ(held.at(partition).complete.size(), std::min<size_t>(replicas, rest.size()));
    }
    held = settle(held, {replicas, all, all}).placement;
    EXPECT_EQ(held, even_plan(all, partitions, replicas).placement);
    EXPECT_EQ(settle(held, {2, rest, all}), even_plan(rest, partitions, 2));
  }
}

// Its rate may change at any moment.
struct DriftingClock {
  double nanoseconds = 0;
  double ppm = 0;

  void advance(double time) { nanoseconds += time * (1 + ppm * 1e-6); }
  Instant now() const { return Instant(Duration(std::llround(nanoseconds))); }
};

TEST(ClockSync, TheBoundHoldsWhateverTheDelaysAndDrift) {
  for (uint64_t seed = 1; seed <= 200; ++seed) {
    Random random(seed);
    DriftingClock node{random.fraction() * 1e13};
    DriftingClock coordinator{random.fraction() * 1e13};
    const double slowest_out = random.chance(0.5) ? 10 : 5e6;
    const double slowest_back = random.chance(0.5) ? 10 : 5e6;
    const auto pass = [&](double most) {
      const double time = random.fraction() * most;
      for (DriftingClock* clock : {&node, &coordinator}) {
        if (random.chance(0.01)) clock->ppm = random.chance(0.5) ? kMaxDriftPpm : -kMaxDriftPpm;
        clock->advance(time);
      }
    };
    ClockSync sync;
    for (int probe = 0; probe < 500; ++probe) {
      const Instant sent = coordinator.now();
      pass(slowest_out);
      const Instant answered = node.now();
      pass(slowest_back);
      sync.add_sample(sent, answered, coordinator.now());
      pass(random.chance(0.05) ? 1e10 : 1e8);

      const ClockBound bound = sync.bound().value();
      const auto age = static_cast<double>((node.now() - bound.node_time).count());
      const double miss =
          static_cast<double>((node.now() + bound.offset - coordinator.now()).count()) +
          bound.drift_ppm * 1e-6 * age;
      ASSERT_LE(std::abs(miss),
                static_cast<double>(bound.error.count()) + bound.wander_ppm * 1e-6 * age)
          << "seed " << seed;
    }
  }
}

TEST(ClockSync, MeasuresDriftAndOutlastsASlowProbe) {
  DriftingClock node{5e9, -120};
  DriftingClock coordinator;
  ClockSync sync;
  EXPECT_FALSE(sync.bound());
  const auto probe = [&](double back) {
    const Instant sent = coordinator.now();
    sync.add_sample(sent, node.now(), sent + Duration(std::llround(back)));
    node.advance(1e8);
    coordinator.advance(1e8);
  };
  for (int round = 0; round < 100; ++round) probe(1e5);
  EXPECT_NEAR(sync.bound()->drift_ppm, 120, 10);
  probe(5e7);
  EXPECT_LT(sync.bound()->error, 100us);

  node.nanoseconds += 1e9;
  const Duration offset = coordinator.now() - node.now();
  probe(1e5);
  EXPECT_LE(std::chrono::abs(sync.bound()->offset - offset), sync.bound()->error);
}

TEST(ClusterRecord, SurvivesEncodingAndShowsAnyDamage) {
  ClusterRecord record = running_record(3, 4, 2);
  record.roster[NodeId{2}].removing = true;
  record.placement[1].rebuilding = {NodeId{1}};
  record.placement[2].fresh = {NodeId{3}};
  record.roster[NodeId{3}].zone = "east";
  record.targets = round_robin_targets(record.members, 4, 2);
  record.cuts_known_from = Epoch{1};
  record.emptied[3] = Epoch{100};
  record.recoveries = 2;
  record.permit = RecoveryPermit::kAcceptsLoss;
  const std::string bytes = encode(record);
  EXPECT_EQ(decode_record(bytes).value(), record);
  for (size_t at = 1; at < bytes.size(); ++at) {
    std::string damaged = bytes;
    damaged[at] ^= 4;
    EXPECT_EQ(decode_record(damaged).error().code, ErrorCode::kCorrupt);
    EXPECT_EQ(decode_record(bytes.substr(0, at)).error().code, ErrorCode::kCorrupt);
  }
}

}  // namespace
}  // namespace tactus::coordination
