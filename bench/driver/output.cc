#include "bench/driver/output.h"

#include <cmath>
#include <nlohmann/json.hpp>

namespace tactus::bench {
namespace {

using Json = nlohmann::ordered_json;

struct Percentile {
  const char* key;
  const char* label;
  double fraction;
};

constexpr Percentile kPercentiles[] = {{"p50", "p50", 0.5},
                                       {"p90", "p90", 0.9},
                                       {"p99", "p99", 0.99},
                                       {"p999", "p99.9", 0.999},
                                       {"max", "max", 1}};

double rounded(double value, double scale) { return std::round(value * scale) / scale; }

void append_item(std::string& list, const std::string& item) {
  list += (list.empty() ? "" : ", ") + item;
}

std::string counted(uint64_t count, std::string_view one, std::string_view many) {
  return fmt::format("{} {}", grouped(count), count == 1 ? one : many);
}

std::string describe_cluster(const ClusterStatus& cluster) {
  return fmt::format("{}, {} each, {}, {} over {}", counted(cluster.nodes.size(), "node", "nodes"),
                     counted(cluster.workers, "worker", "workers"),
                     counted(cluster.replicas, "copy", "copies"), cluster.protocol, cluster.fabric);
}

std::string describe_calls(const Plan& plan) {
  if (plan.in_node)
    return fmt::format("made by the workers, {} in flight each", grouped(plan.in_flight));
  return fmt::format("through the client, {} in flight{}", grouped(plan.in_flight),
                     plan.rate > 0 ? fmt::format(" at most, {} a second", plan.rate) : "");
}

std::string describe_mix(const Results& results) {
  const Tally& tally = results.run.tally;
  std::string mix;
  for (size_t type = 0; type < results.workload.types.size(); ++type) {
    if (tally.by_type[type] == 0) continue;
    append_item(mix, fmt::format("{} {:.1f}%", results.workload.types[type],
                                 100.0 * static_cast<double>(tally.by_type[type]) /
                                     static_cast<double>(tally.committed())));
  }
  return mix;
}

std::string describe_latency(const PercentileHistogram& latency) {
  std::string list;
  for (const Percentile& each : kPercentiles) {
    append_item(list,
                fmt::format("{} {:.2f} ms", each.label, in_ms(latency.percentile(each.fraction))));
  }
  return list;
}

std::string describe_aborts(const Run& run) {
  std::string list = counted(run.tally.conflicts, "conflict retried", "conflicts retried");
  if (run.tally.rolled_back > 0) {
    append_item(list, grouped(run.tally.rolled_back) + " rolled back by the workload");
  }
  for (const auto& [code, failure] : run.tally.failures) {
    append_item(list, fmt::format("{} failed with {}", grouped(failure.count), name_of(code)));
  }
  if (run.lost_intervals > 0) append_item(list, "some workers' counts were lost in a failure");
  return list;
}

std::string describe_check(const Results& results) {
  if (results.check == Verdict::kFailed) {
    return "failed, with " + counted(results.problems.count(), "problem", "problems");
  }
  if (results.check != Verdict::kOk) return std::string(name_of(results.check));
  return results.copies_compared > 0
             ? "ok: the data is consistent, and backups equal their primaries"
             : "ok: the data is consistent";
}

}  // namespace

std::vector<std::pair<std::string, std::string>> summary_of(const Results& results) {
  const Run& run = results.run;
  std::vector<std::pair<std::string, std::string>> lines{
      {"workload", results.workload.name + ", " + results.workload.shape},
      {"cluster", describe_cluster(results.cluster)}};
  if (run.elapsed > Duration::zero()) {
    lines.emplace_back("calls", describe_calls(results.plan));
    lines.emplace_back("throughput",
                       fmt::format("{} txn/s ({} committed in {:.2f} s)",
                                   grouped(std::llround(results.txn_per_s())),
                                   grouped(run.tally.committed()), in_seconds(run.elapsed)));
    if (run.tally.committed() > 0) {
      lines.emplace_back("latency", describe_latency(run.tally.latency));
      if (results.workload.types.size() > 1) lines.emplace_back("mix", describe_mix(results));
    }
    lines.emplace_back("aborts", describe_aborts(run));
    if (const auto& use = results.per_txn; use && results.cluster.nodes.size() > 1) {
      lines.emplace_back("fabric",
                         fmt::format("{:.2f} round trips, {:.2f} READs and CASes and {:.2f} "
                                     "messages a transaction",
                                     use->round_trips, use->remote_ops, use->messages));
      if (use->doorbells > 0) {
        lines.emplace_back("verbs",
                           fmt::format("{:.2f} READs, {:.2f} CASes and {:.2f} SENDs a transaction, "
                                       "with {:.2f} fences and {:.2f} doorbells",
                                       use->verb_reads, use->verb_cases, use->verb_sends,
                                       use->verb_fences, use->doorbells));
      }
    }
    lines.emplace_back("longest gap", fmt::format("{:.0f} ms without a commit",
                                                  in_ms(run.tally.longest_gap(run.elapsed))));
  }
  lines.emplace_back("check", describe_check(results));
  for (const std::string& problem : results.problems.described()) lines.emplace_back("", problem);
  return lines;
}

std::string as_text(const Results& results) {
  std::string text;
  for (const auto& [heading, line] : summary_of(results)) {
    text += fmt::format("{:13}{}\n", heading, line);
  }
  return text;
}

std::string as_json(const Results& results) {
  const Tally& tally = results.run.tally;
  Json json;
  json["workload"] = results.workload.name;
  json["seconds"] = rounded(in_seconds(results.run.elapsed), 1e6);
  json["committed"] = tally.committed();
  json["conflicts"] = tally.conflicts;
  json["conflicts_by_cause"] = results.conflict_causes;
  json["txn_per_s"] = rounded(results.txn_per_s(), 10);
  for (size_t type = 0; type < results.workload.types.size(); ++type) {
    json["by_type"][results.workload.types[type]] = tally.by_type[type];
  }
  for (const Percentile& each : kPercentiles) {
    json["latency_ms"][each.key] = rounded(in_ms(tally.latency.percentile(each.fraction)), 1e4);
  }
  json["check"] = name_of(results.check);
  json["problems"] = results.problems.described();
  json["copies_compared"] = results.copies_compared;
  json["per_txn"] = Json();
  if (results.per_txn) {
    json["per_txn"] = {{"messages", rounded(results.per_txn->messages, 1e3)},
                       {"remote_ops", rounded(results.per_txn->remote_ops, 1e3)},
                       {"round_trips", rounded(results.per_txn->round_trips, 1e3)},
                       {"verb_reads", rounded(results.per_txn->verb_reads, 1e3)},
                       {"verb_cases", rounded(results.per_txn->verb_cases, 1e3)},
                       {"verb_sends", rounded(results.per_txn->verb_sends, 1e3)},
                       {"verb_fences", rounded(results.per_txn->verb_fences, 1e3)},
                       {"doorbells", rounded(results.per_txn->doorbells, 1e3)}};
  }
  json["rolled_back"] = tally.rolled_back;
  json["failed"] = Json::object();
  for (const auto& [code, failure] : tally.failures) {
    json["failed"][std::string(name_of(code))] = failure.count;
  }
  json["counts_complete"] = results.run.lost_intervals == 0;
  json["longest_gap_ms"] = in_ms(tally.longest_gap(results.run.elapsed));
  json["data"] = results.workload.shape;
  json["in_node"] = results.plan.in_node;
  json["in_flight"] = results.plan.in_flight;
  json["rate"] = results.plan.rate > 0 ? Json(results.plan.rate) : Json();
  json["seed"] = results.plan.seed;
  json["cluster"] = {{"nodes", results.cluster.nodes.size()},
                     {"workers", results.cluster.workers},
                     {"replicas", results.cluster.replicas},
                     {"protocol", results.cluster.protocol},
                     {"fabric", results.cluster.fabric}};
  return json.dump(-1, ' ', false, Json::error_handler_t::replace) + "\n";
}

}  // namespace tactus::bench
