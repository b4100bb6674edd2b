#include <gtest/gtest.h>

#include "common/routing.h"
#include "server/catalogue/catalogue_cache.h"
#include "server/monitor/page_state.h"
#include "server/node/calls/telemetry.h"
#include "server/txn/transaction.h"

namespace tactus {
namespace {

using namespace std::chrono_literals;

constexpr Instant kStart{100s};

TEST(MetricHistogram, EachBoundIsTheLastDurationOfItsBucket) {
  EXPECT_EQ(MetricHistogram::bucket_of(0ns), 0U);
  EXPECT_EQ(MetricHistogram::bound(3), 48us);
  for (size_t bucket = 0; bucket + 1 < MetricHistogram::kBuckets; ++bucket) {
    EXPECT_EQ(MetricHistogram::bucket_of(MetricHistogram::bound(bucket)), bucket);
    EXPECT_EQ(MetricHistogram::bucket_of(MetricHistogram::bound(bucket) + 1ns), bucket + 1);
  }
  EXPECT_EQ(MetricHistogram::bucket_of(Duration::max()), MetricHistogram::kBuckets - 1);
}

TEST(Telemetry, TimesEachCallFromItsOwnArrival) {
  std::array<Call, 5> calls;
  calls[0].arrived = calls[1].arrived = kStart - 1ms;
  calls[2].arrived = kStart - 20ms;
  calls[1].error = Error{ErrorCode::kAborted, ""};
  calls[3].error = Error{ErrorCode::kUnavailable, ""};
  calls[3].refusal = Refusal::kWrongNode;
  calls[4].error = Error{ErrorCode{200}, ""};
  Telemetry telemetry;
  telemetry.note_replies(std::array{&calls[0], &calls[1], &calls[2], &calls[3], &calls[4]}, kStart);

  Measures expected;
  expected.call_times.counts[MetricHistogram::bucket_of(1ms)] = 2;
  expected.call_times.counts[MetricHistogram::bucket_of(20ms)] = 1;
  expected.errors[raw(ErrorCode::kAborted)] = 1;
  const Measures measures = telemetry.measures();
  EXPECT_EQ(measures.call_times.counts, expected.call_times.counts);
  EXPECT_DOUBLE_EQ(measures.call_times.total_seconds, 0.022);
  EXPECT_EQ(measures.errors, expected.errors);
  EXPECT_EQ(measures.refusals, 1U);
}

TEST(Telemetry, FindsHotKeysAmongManyColdOnesAndThenForgetsThem) {
  const TableId table = make_table_id(100, IndexKind::kHash);
  CatalogueCache catalogue;
  catalogue.remember(Stamp(), Table("accounts"), {table, {}});
  Telemetry telemetry;
  const auto lose_on = [&](const std::string& key) {
    const Access row{.table = table, .key = {key, hash_key(key)}};
    telemetry.note_conflict({ConflictCause::kLockBusy, &row}, catalogue);
  };
  const auto report = [&](Duration after) {
    std::vector<ContendedKey> keys;
    telemetry.collect_contended(kStart + after, keys);
    return most_contended(keys, 2);
  };
  EXPECT_TRUE(report(0s).empty());
  const std::string long_key(1000, 'w');
  for (int i = 0; i < 10000; ++i) {
    lose_on(std::to_string(i));
    if (i % 10 == 0) lose_on(long_key);
    if (i % 5 == 0) lose_on("hot");
    if (i == 5000) report(Telemetry::kWindow);
  }
  const std::vector<ContendedKey> keys = report(Telemetry::kWindow);
  ASSERT_EQ(keys.size(), 2U);
  EXPECT_EQ(keys[0].table + "/" + keys[0].key, "accounts/hot");
  EXPECT_LE(keys[0].conflicts, 2000U);
  EXPECT_GE(keys[0].conflicts, 2000U - 13000 / 65);
  EXPECT_EQ(keys[1].key, long_key.substr(0, ContendedKey::kKeptBytes));
  EXPECT_EQ(keys[1].key_size, 1000U);
  EXPECT_EQ(telemetry.measures().conflicts[raw(ConflictCause::kLockBusy)], 13000U);
  EXPECT_FALSE(report(2 * Telemetry::kWindow).empty());
  EXPECT_TRUE(report(3 * Telemetry::kWindow).empty());
}

// Two nodes, each the primary of one partition.
v1::ClusterStatus healthy_pair() {
  v1::ClusterStatus status;
  status.set_leader(true);
  status.set_serving(true);
  status.set_healthy(true);
  for (const uint32_t id : {1, 2}) {
    v1::NodeStatus& node = *status.add_nodes();
    node.set_id(id);
    node.set_pid(id);
    node.set_state("up");
    node.set_reported_ns(1);
    node.set_commits(5000);
    node.mutable_latency_counts()->Resize(MetricHistogram::kBuckets, 7);
    status.add_partitions()->set_primary(id);
  }
  return status;
}

TEST(Timeline, RatesFollowEachNodesClockAndSkipARestart) {
  v1::ClusterStatus status = healthy_pair();
  Timeline timeline;
  timeline.observe(status, kStart);
  v1::NodeStatus& steady = *status.mutable_nodes(0);
  steady.set_reported_ns(1 + Duration(500ms).count());
  steady.set_commits(5100);
  steady.set_latency_counts(2, 7 + 100);  // From 24 to 32 us.
  v1::NodeStatus& restarted = *status.mutable_nodes(1);
  restarted.set_pid(3);
  restarted.set_reported_ns(2);
  restarted.set_commits(9000);
  timeline.observe(status, kStart + 1s);

  ASSERT_EQ(timeline.samples().size(), 1U);
  EXPECT_DOUBLE_EQ(timeline.samples().back().rates.commits, 200);
  EXPECT_EQ(timeline.samples().back().median, 28us);
  EXPECT_EQ(timeline.samples().back().p99, 31920ns);
  EXPECT_EQ(timeline.events().back().text, "node 2 has restarted");

  for (int second = 2; second < 200; ++second) timeline.observe(status, kStart + second * 1s);
  EXPECT_EQ(timeline.samples().size(), Timeline::kSamplesKept);
  EXPECT_EQ(timeline.samples().back().median, std::nullopt);
}

TEST(Timeline, TellsOfAFailover) {
  v1::ClusterStatus status = healthy_pair();
  Timeline timeline;
  timeline.observe(status, kStart);
  const auto before = static_cast<ptrdiff_t>(timeline.events().size());
  status.set_healthy(false);
  status.set_serving(false);
  status.mutable_nodes(0)->set_state("recovering");
  status.mutable_nodes(1)->set_state("down");
  status.mutable_partitions(1)->set_primary(0);
  timeline.observe(status, kStart + 1s);
  status.set_serving(true);
  status.set_view(2);
  status.mutable_nodes(0)->set_state("up");
  status.mutable_partitions(1)->set_primary(1);
  timeline.observe(status, kStart + 2s);

  std::string told;
  for (auto event = timeline.events().begin() + before; event != timeline.events().end(); ++event) {
    told += event->text + "; ";
  }
  EXPECT_EQ(told,
            "node 2 is down; transactions wait; node 1 took over 1 partition from node 2; "
            "serving view 2; ");
}

TEST(PageState, SumsAKeyOverNodesAndEscapesItsBytes) {
  v1::ClusterStatus status = healthy_pair();
  for (v1::NodeStatus& node : *status.mutable_nodes()) {
    v1::ContendedKey& key = *node.add_contended();
    key.set_table("t");
    key.set_key(std::string("\"\xff\0", 3));
    key.set_key_size(500);
    key.set_conflicts(node.id());
  }
  Timeline timeline;
  timeline.observe(status, kStart);
  const std::string state = page_state(timeline, kStart, "");
  EXPECT_NE(state.find(R"([{"conflicts":3,"cut":true,"key":"\"\\xff\\x00","table":"t"}])"),
            std::string::npos)
      << state;
}

}  // namespace
}  // namespace tactus
