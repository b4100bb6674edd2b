#include <nlohmann/json.hpp>

#include "client/cli/output.h"
#include "client/cli/words.h"
#include "common/config/text_file.h"

namespace tactus::cli {
namespace {

using Json = nlohmann::ordered_json;

Json json_of_bytes(const std::string& bytes) {
  if (is_utf8(bytes)) return bytes;
  constexpr std::string_view kDigits = "0123456789abcdef";
  std::string hex;
  for (const unsigned char byte : bytes) {
    hex += kDigits[byte >> 4];
    hex += kDigits[byte & 15];
  }
  return {{"hex", hex}};
}

// Makes a message safe for JSON. Unlike a key or a value, it stays a string, with escapes where it
// is not UTF-8.
std::string prose(const std::string& text) { return is_utf8(text) ? text : printable(text); }

Json json_of(const NodeStatus& node) {
  return {{"id", node.id},
          {"state", node.state},
          {"pid", node.pid},
          {"data_dir", json_of_bytes(node.data_dir)},
          {"address", node.address},
          {"zone", prose(node.zone)},
          {"region", node.region},
          {"clock_offset_ns", node.clock_offset_ns},
          {"clock_drift_ppm", node.clock_drift_ppm},
          {"clock_error_ns", node.clock_error_ns ? Json(*node.clock_error_ns) : Json()},
          {"memory_bytes", node.memory_bytes},
          {"memory_limit_bytes", node.memory_limit_bytes},
          {"resident_bytes", node.resident_bytes},
          {"memory_by_use", node.memory_by_use},
          {"commits", node.commits},
          {"conflicts", node.conflicts},
          {"messages", node.messages},
          {"remote_ops", node.remote_ops},
          {"round_trips", node.round_trips},
          {"verb_reads", node.verb_reads},
          {"verb_cases", node.verb_cases},
          {"verb_sends", node.verb_sends},
          {"verb_fences", node.verb_fences},
          {"doorbells", node.doorbells},
          {"progress", prose(node.progress)}};
}

Json json_of(const CoordinatorStatus& coordinator) {
  return {
      {"address", coordinator.address}, {"pid", coordinator.pid}, {"leader", coordinator.leader}};
}

Json json_of(const PartitionStatus& partition) {
  return {{"primary", partition.primary == 0 ? Json() : Json(partition.primary)},
          {"backups", partition.backups},
          {"rebuilding", partition.rebuilding}};
}

Json json_of(const ClusterWarning& warning) {
  return {{"kind", prose(warning.kind)},
          {"node", warning.node == 0 ? Json() : Json(warning.node)},
          {"message", prose(warning.message)}};
}

Json json_of(const ProcedureInfo& procedure) {
  Json json = {{"name", json_of_bytes(procedure.name)},
               {"module", json_of_bytes(procedure.module)},
               {"version", procedure.version},
               {"enabled", procedure.enabled}};
  if (!procedure.enabled) json["reason"] = prose(procedure.reason);
  return json;
}

Json json_of(const TableStats& table) {
  return {{"name", json_of_bytes(table.name)}, {"rows", table.rows}, {"bytes", table.bytes}};
}

Json json_of(const KeyValue& row) {
  return Json::array({json_of_bytes(row.key), json_of_bytes(row.value)});
}

Json json_of(const TableInfo& table) {
  constexpr const char* kPartitionings[] = {"key", "prefix", "everywhere"};
  return {{"name", json_of_bytes(table.name)},
          {"index", table.options.index == IndexKind::kHash ? "hash" : "btree"},
          {"partitioning", kPartitionings[static_cast<size_t>(table.options.partitioning)]},
          {"prefix_bytes", table.options.prefix_bytes}};
}

template <typename T>
Json array_of(const std::vector<T>& items) {
  Json array = Json::array();
  for (const T& item : items) array.push_back(json_of(item));
  return array;
}

void fill(Json& reply, const ClusterStatus& status) {
  reply["healthy"] = status.healthy;
  reply["serving"] = status.serving;
  reply["problem"] = prose(status.problem);
  reply["warnings"] = array_of(status.warnings);
  reply["committed_epoch"] = status.committed_epoch;
  reply["view"] = status.view;
  reply["cluster_id"] = status.cluster_id;
  reply["protocol"] = status.protocol;
  reply["fabric"] = status.fabric;
  reply["replicas"] = status.replicas;
  reply["workers"] = status.workers;
  reply["coordinators"] = array_of(status.coordinators);
  reply["nodes"] = array_of(status.nodes);
  reply["partitions"] = array_of(status.partitions);
}

void fill(Json& reply, const Value& value) {
  reply["value"] = value.bytes ? json_of_bytes(*value.bytes) : Json();
}
void fill(Json& reply, const std::vector<KeyValue>& rows) { reply["rows"] = array_of(rows); }
void fill(Json& reply, const std::vector<TableInfo>& tables) { reply["tables"] = array_of(tables); }
void fill(Json& reply, const std::vector<TableStats>& tables) {
  reply["tables"] = array_of(tables);
}
void fill(Json& reply, const std::vector<ProcedureInfo>& procedures) {
  reply["procedures"] = array_of(procedures);
}
void fill(Json& reply, const Help& help) { reply["value"] = help.text; }
void fill(Json& /*reply*/, Done /*done*/) {}

}  // namespace

std::string as_json(const Result<Answer>& reply) {
  Json json = {{"ok", reply.ok()}};
  if (reply.ok()) {
    std::visit([&json](const auto& answer) { fill(json, answer); }, *reply);
  } else {
    json["error"] = name_of(reply.error().code);
    json["message"] = prose(reply.error().message);
  }
  return json.dump() + "\n";
}

}  // namespace tactus::cli
