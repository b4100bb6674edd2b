#include "server/monitor/timeline.h"

#include "common/histogram.h"
#include "common/log.h"

namespace tactus {
namespace {

using EventKind = ClusterEvent::Kind;

const v1::NodeStatus* find_node(const v1::ClusterStatus& status, uint32_t id) {
  for (const v1::NodeStatus& node : status.nodes()) {
    if (node.id() == id) return &node;
  }
  return nullptr;
}

// Whether the counters of two reports can be subtracted. They restart from zero with the node, and
// are missing while it is down.
bool continues(const v1::NodeStatus& before, const v1::NodeStatus& after) {
  return before.reported_ns() != 0 && after.reported_ns() > before.reported_ns() &&
         after.pid() == before.pid() && after.commits() >= before.commits() &&
         after.conflicts() >= before.conflicts();
}

void add_growth(const v1::NodeStatus& before, const v1::NodeStatus& after, MetricHistogram& times) {
  const int buckets = std::min({before.latency_counts_size(), after.latency_counts_size(),
                                static_cast<int>(MetricHistogram::kBuckets)});
  for (int i = 0; i < buckets; ++i) {
    const uint64_t count = after.latency_counts(i);
    times.counts[i] += count - std::min(count, before.latency_counts(i));
  }
}

void add_procedure_rates(const v1::NodeStatus& before, const v1::NodeStatus& after, double seconds,
                         std::map<std::string, ProcedureRates>& procedures) {
  std::map<std::string_view, const v1::ProcedureTotals*> earlier;
  for (const v1::ProcedureTotals& totals : before.procedure_totals())
    earlier[totals.name()] = &totals;
  const auto rate = [&](uint64_t from, uint64_t to) {
    return static_cast<double>(to - std::min(from, to)) / seconds;
  };
  for (const v1::ProcedureTotals& now : after.procedure_totals()) {
    const auto found = earlier.find(now.name());
    const v1::ProcedureTotals& then =
        found != earlier.end() ? *found->second : v1::ProcedureTotals::default_instance();
    ProcedureRates& rates = procedures[now.name()];
    rates.calls += rate(then.calls(), now.calls());
    rates.errors += rate(then.errors(), now.errors());
    rates.conflicts += rate(then.conflicts(), now.conflicts());
    rates.cpu += rate(then.cpu_ns(), now.cpu_ns()) / 1e9;
    rates.elapsed += rate(then.elapsed_us(), now.elapsed_us()) / 1e6;
  }
}

// Takes the durations to be spread evenly within a bucket, as Prometheus does.
std::optional<Duration> quantile(const MetricHistogram& times, double fraction) {
  double rank = 0;
  for (const uint64_t count : times.counts) rank += static_cast<double>(count);
  rank *= fraction;
  for (size_t bucket = 0; bucket < MetricHistogram::kBuckets; ++bucket) {
    const auto count = static_cast<double>(times.counts[bucket]);
    if (count > 0 && rank <= count) {
      const Duration low = bucket == 0 ? Duration::zero() : MetricHistogram::bound(bucket - 1);
      return low +
             std::chrono::round<Duration>((MetricHistogram::bound(bucket) - low) * (rank / count));
    }
    rank -= count;
  }
  return std::nullopt;
}

}  // namespace

void Timeline::observe(v1::ClusterStatus status, Instant now) {
  note_changes(status, now);
  status_ = std::move(status);
  if (sampled_at_ && now - *sampled_at_ < kSampleTime) return;
  if (sampled_at_) take_sample(now);
  sampled_ = status_;
  sampled_at_ = now;
}

Rates Timeline::rates_of(uint32_t node) const {
  const auto found = node_rates_.find(node);
  return found == node_rates_.end() ? Rates() : found->second;
}

// Rates are measured by each node's own clock, since its reports are not in step with the samples.
void Timeline::take_sample(Instant now) {
  Sample sample{now};
  MetricHistogram times;
  node_rates_.clear();
  procedures_.clear();
  for (const v1::NodeStatus& node : status_.nodes()) {
    for (const v1::ProcedureTotals& totals : node.procedure_totals())
      procedures_[totals.name()].total_calls += totals.calls();
    const v1::NodeStatus* const before = find_node(sampled_, node.id());
    if (before == nullptr || !continues(*before, node)) continue;
    const double seconds = static_cast<double>(node.reported_ns() - before->reported_ns()) / 1e9;
    const Rates rates{static_cast<double>(node.commits() - before->commits()) / seconds,
                      static_cast<double>(node.conflicts() - before->conflicts()) / seconds};
    node_rates_[node.id()] = rates;
    sample.rates.commits += rates.commits;
    sample.rates.conflicts += rates.conflicts;
    add_growth(*before, node, times);
    add_procedure_rates(*before, node, seconds, procedures_);
  }
  sample.median = quantile(times, 0.5);
  sample.p99 = quantile(times, 0.99);
  samples_.push_back(sample);
  if (samples_.size() > kSamplesKept) samples_.pop_front();
}

void Timeline::note_changes(const v1::ClusterStatus& next, Instant now) {
  if (next.leader() != status_.leader()) {
    note(now, EventKind::kChange,
         next.leader() ? "this coordinator leads" : "this coordinator no longer leads");
  }
  if (!next.leader()) return;
  note_nodes(next, now);
  note_primaries(next, now);
  if (status_.serving() && !next.serving()) note(now, EventKind::kChange, "transactions wait");
  if (next.serving() && (!status_.serving() || next.view() != status_.view())) {
    note(now, EventKind::kChange, fmt::format("serving view {}", next.view()));
  }
  if (next.healthy() && !status_.healthy())
    note(now, EventKind::kRecovery, "the cluster is healthy");
}

void Timeline::note_nodes(const v1::ClusterStatus& next, Instant now) {
  for (const v1::NodeStatus& node : next.nodes()) {
    const v1::NodeStatus* const before = find_node(status_, node.id());
    const std::string& state = node.state();
    if (before != nullptr && before->pid() != 0 && node.pid() != 0 && before->pid() != node.pid()) {
      note(now, EventKind::kTrouble, fmt::format("node {} has restarted", node.id()));
    }
    // Every change of view takes every node through "recovering".
    if (state == "recovering") continue;
    const bool changed = std::exchange(states_[node.id()], state) != state;
    if (!changed || before == nullptr) continue;  // A new leader has yet to hear from the nodes.
    note(now, state == "down" ? EventKind::kTrouble : EventKind::kChange,
         fmt::format("node {} is {}", node.id(), state));
  }
  for (const v1::NodeStatus& node : status_.nodes()) {
    if (find_node(next, node.id()) != nullptr) continue;
    note(now, EventKind::kChange, fmt::format("node {} has left the cluster", node.id()));
  }
}

void Timeline::note_primaries(const v1::ClusterStatus& next, Instant now) {
  std::map<std::pair<uint32_t, uint32_t>, unsigned> moves;
  for (int partition = 0; partition < next.partitions_size(); ++partition) {
    const uint32_t primary = next.partitions(partition).primary();
    if (primary == 0) continue;
    const uint32_t last = std::exchange(primaries_[partition], primary);
    if (last != 0 && last != primary) ++moves[{last, primary}];
  }
  for (const auto& [nodes, count] : moves) {
    note(now, EventKind::kChange,
         fmt::format("node {} took over {} partition{} from node {}", nodes.second, count,
                     count == 1 ? "" : "s", nodes.first));
  }
}

void Timeline::note(Instant now, EventKind kind, std::string text) {
  events_.push_back({now, kind, std::move(text)});
  if (events_.size() > kEventsKept) events_.pop_front();
}

}  // namespace tactus
