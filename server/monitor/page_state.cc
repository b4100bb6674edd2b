#include "server/monitor/page_state.h"

#include <nlohmann/json.hpp>

#include "server/monitor/as_text.h"

namespace tactus {
namespace {

using Json = nlohmann::json;

constexpr size_t kKeysShown = 10;
constexpr size_t kProceduresShown = 20;

double in_seconds(Duration duration) { return std::chrono::duration<double>(duration).count(); }

Json or_null(std::optional<Duration> duration) {
  return duration ? Json(in_seconds(*duration)) : Json();
}

Json numbers(const google::protobuf::RepeatedField<uint32_t>& field) {
  return std::vector<uint32_t>(field.begin(), field.end());
}

Json describe_nodes(const Timeline& timeline) {
  Json nodes = Json::array();
  for (const v1::NodeStatus& node : timeline.status().nodes()) {
    const Rates rates = timeline.rates_of(node.id());
    std::optional<Duration> clock_error;
    if (node.has_clock_error_ns()) clock_error = Duration(node.clock_error_ns());
    nodes.push_back({{"id", node.id()},
                     {"state", node.state()},
                     {"address", node.address()},
                     {"progress", node.progress()},
                     {"commits_per_s", rates.commits},
                     {"conflicts_per_s", rates.conflicts},
                     {"memory_bytes", node.memory_bytes()},
                     {"memory_limit_bytes", node.memory_limit_bytes()},
                     {"resident_bytes", node.resident_bytes()},
                     {"memory_by_use", std::map<std::string, uint64_t>(node.memory_by_use().begin(),
                                                                       node.memory_by_use().end())},
                     {"log_bytes", node.log_bytes()},
                     {"clock_error_s", or_null(clock_error)}});
  }
  return nodes;
}

Json describe_warnings(const v1::ClusterStatus& status) {
  Json warnings = Json::array();
  for (const v1::Warning& warning : status.warnings()) warnings.push_back(warning.message());
  return warnings;
}

Json describe_partitions(const v1::ClusterStatus& status) {
  Json partitions = Json::array();
  for (const v1::PartitionStatus& partition : status.partitions()) {
    partitions.push_back({{"primary", partition.primary()},
                          {"backups", numbers(partition.backups())},
                          {"rebuilding", numbers(partition.rebuilding())}});
  }
  return partitions;
}

// Several nodes may report conflicts on the same key, so their counts are added up.
Json describe_contended(const v1::ClusterStatus& status) {
  std::vector<v1::ContendedKey> keys;
  for (const v1::NodeStatus& node : status.nodes()) {
    for (const v1::ContendedKey& key : node.contended()) {
      const auto same = std::ranges::find_if(keys, [&](const v1::ContendedKey& other) {
        return other.key() == key.key() && other.table() == key.table() &&
               other.key_size() == key.key_size();
      });
      if (same == keys.end()) {
        keys.push_back(key);
      } else {
        same->set_conflicts(same->conflicts() + key.conflicts());
      }
    }
  }
  std::ranges::stable_sort(keys, std::greater(), &v1::ContendedKey::conflicts);
  keys.resize(std::min(keys.size(), kKeysShown));
  Json described = Json::array();
  for (const v1::ContendedKey& key : keys) {
    described.push_back({{"table", as_text(key.table())},
                         {"key", as_text(key.key())},
                         {"cut", key.key_size() > key.key().size()},
                         {"conflicts", key.conflicts()}});
  }
  return described;
}

// The busiest first.
Json describe_procedures(const Timeline& timeline) {
  std::vector<std::pair<std::string, ProcedureRates>> procedures(timeline.procedures().begin(),
                                                                 timeline.procedures().end());
  std::ranges::stable_sort(procedures, std::greater(), [](const auto& entry) {
    return std::pair(entry.second.cpu, entry.second.total_calls);
  });
  procedures.resize(std::min(procedures.size(), kProceduresShown));
  Json described = Json::array();
  for (const auto& [name, rates] : procedures) {
    described.push_back({{"name", procedure_as_text(name)},
                         {"calls", rates.total_calls},
                         {"calls_per_s", rates.calls},
                         {"errors_per_s", rates.errors},
                         {"conflicts_per_s", rates.conflicts},
                         {"cpu", rates.cpu},
                         {"mean_s", rates.calls > 0 ? Json(rates.elapsed / rates.calls) : Json()}});
  }
  return described;
}

Json describe_samples(const Timeline& timeline, Instant now) {
  Json samples = Json::array();
  for (const Sample& sample : timeline.samples()) {
    samples.push_back({{"age_s", in_seconds(now - sample.at)},
                       {"commits_per_s", sample.rates.commits},
                       {"conflicts_per_s", sample.rates.conflicts},
                       {"p50_s", or_null(sample.median)},
                       {"p99_s", or_null(sample.p99)}});
  }
  return samples;
}

Json describe_events(const Timeline& timeline, Instant now) {
  constexpr std::array kKindNames{"trouble", "change", "recovery"};
  Json events = Json::array();
  for (const ClusterEvent& event : timeline.events()) {
    events.push_back({{"age_s", in_seconds(now - event.at)},
                      {"kind", kKindNames.at(static_cast<size_t>(event.kind))},
                      {"text", event.text}});
  }
  return events;
}

}  // namespace

std::string page_state(const Timeline& timeline, Instant now, const std::string& leader_page) {
  const v1::ClusterStatus& status = timeline.status();
  const Json state{{"leader", status.leader()},
                   {"leader_page", leader_page},
                   {"serving", status.serving()},
                   {"healthy", status.healthy()},
                   {"problem", status.problem()},
                   {"warnings", describe_warnings(status)},
                   {"view", status.view()},
                   {"committed_epoch", status.committed_epoch()},
                   {"protocol", status.protocol()},
                   {"fabric", status.fabric()},
                   {"replicas", status.replicas()},
                   {"nodes", describe_nodes(timeline)},
                   {"partitions", describe_partitions(status)},
                   {"procedures", describe_procedures(timeline)},
                   {"contended", describe_contended(status)},
                   {"samples", describe_samples(timeline, now)},
                   {"events", describe_events(timeline, now)}};
  return state.dump(-1, ' ', /*ensure_ascii=*/false, Json::error_handler_t::replace);
}

}  // namespace tactus
