#include <algorithm>
#include <cerrno>
#include <cstdio>
#include <cstring>

#include "client/cli/output.h"
#include "client/cli/words.h"
#include "common/config/units.h"
#include "common/log.h"

namespace tactus::cli {
namespace {

constexpr std::string_view kAbsent = "(absent)";

using Row = std::vector<std::string>;

std::string in_columns(const std::vector<Row>& rows) {
  std::vector<size_t> widths;
  for (const Row& row : rows) {
    widths.resize(std::max(widths.size(), row.size()));
    for (size_t i = 0; i < row.size(); ++i) widths[i] = std::max(widths[i], row[i].size());
  }
  std::string text;
  for (const Row& row : rows) {
    std::string line;
    for (size_t i = 0; i < row.size(); ++i) line += fmt::format("{:{}}  ", row[i], widths[i]);
    text.append(trim(line)) += '\n';
  }
  return text;
}

std::string describe_clock(const NodeStatus& node) {
  if (!node.clock_error_ns) return "no bound";
  return fmt::format("{:+.0f}us +-{:.0f}us {:+.1f}ppm",
                     static_cast<double>(node.clock_offset_ns) / 1e3,
                     static_cast<double>(*node.clock_error_ns) / 1e3, node.clock_drift_ppm);
}

Row describe_node(const ClusterStatus& status, const NodeStatus& node) {
  size_t primaries = 0;
  size_t backups = 0;
  for (const PartitionStatus& partition : status.partitions) {
    primaries += partition.primary == node.id ? 1 : 0;
    backups += std::count(partition.backups.begin(), partition.backups.end(), node.id);
  }
  std::string notes = node.region.empty() ? "" : node.region + " region";
  if (!node.zone.empty()) notes += (notes.empty() ? "zone " : "; zone ") + as_word(node.zone);
  if (!node.progress.empty()) notes += (notes.empty() ? "" : "; ") + printable(node.progress);
  const auto reported = [&](std::string text) {
    return node.state == "down" ? "-" : std::move(text);
  };
  return {std::to_string(node.id),
          node.state,
          printable(node.address),
          reported(std::to_string(node.pid)),
          std::to_string(primaries),
          std::to_string(backups),
          reported(approximate_size(node.memory_bytes)),
          reported(std::to_string(node.commits)),
          reported(std::to_string(node.conflicts)),
          reported(describe_clock(node)),
          notes};
}

// Returns a row for each node that has reported, with its uses of memory from the largest down.
std::string describe_memory(const ClusterStatus& status) {
  std::vector<Row> rows = {{"NODE", "LIMIT", "RESIDENT", "MEMORY BY USE"}};
  for (const NodeStatus& node : status.nodes) {
    if (node.memory_by_use.empty()) continue;
    std::multimap<uint64_t, std::string, std::greater<>> by_size;
    for (const auto& [use, bytes] : node.memory_by_use) {
      if (bytes != 0) by_size.emplace(bytes, printable(use));
    }
    std::string uses;
    for (const auto& [bytes, use] : by_size) {
      uses += fmt::format("{}{} {}", uses.empty() ? "" : ", ", use, approximate_size(bytes));
    }
    rows.push_back({std::to_string(node.id), approximate_size(node.memory_limit_bytes),
                    approximate_size(node.resident_bytes), uses});
  }
  return rows.size() == 1 ? "" : "\n" + in_columns(rows);
}

std::string text_of(const std::vector<ProcedureInfo>& procedures) {
  std::vector<Row> rows = {{"PROCEDURE", "MODULE", "VERSION", "STATE"}};
  for (const ProcedureInfo& each : procedures) {
    rows.push_back({as_word(each.name), as_word(each.module), std::to_string(each.version),
                    each.enabled ? "enabled" : "disabled: " + printable(each.reason)});
  }
  return procedures.empty() ? "" : in_columns(rows);
}

std::string text_of(const ClusterStatus& status) {
  std::string text = status.healthy   ? "healthy"
                     : status.serving ? "serving, but degraded"
                                      : "not serving";
  if (!status.problem.empty()) text += ": " + printable(status.problem);
  for (const ClusterWarning& warning : status.warnings) {
    text += "\nwarning: " + printable(warning.message);
  }
  text += fmt::format("\n{} over {}; partitions {}, replicas {}, workers {}; view {}, epoch {}\n\n",
                      status.protocol, status.fabric, status.partitions.size(), status.replicas,
                      status.workers, status.view, status.committed_epoch);
  std::vector<Row> coordinators = {{"COORDINATOR", "ROLE", "PID"}};
  for (const CoordinatorStatus& one : status.coordinators) {
    coordinators.push_back(
        {printable(one.address), one.leader ? "leader" : "standby", std::to_string(one.pid)});
  }
  std::vector<Row> nodes = {{"NODE", "STATE", "ADDRESS", "PID", "PRIMARY", "BACKUP", "MEMORY",
                             "COMMITS", "CONFLICTS", "CLOCK"}};
  for (const NodeStatus& node : status.nodes) nodes.push_back(describe_node(status, node));
  return text + in_columns(coordinators) + "\n" + in_columns(nodes) + describe_memory(status);
}

std::string text_of(const std::vector<TableStats>& tables) {
  std::vector<Row> rows = {{"TABLE", "ROWS", "BYTES"}};
  for (const TableStats& table : tables) {
    rows.push_back(
        {as_word(table.name), std::to_string(table.rows), approximate_size(table.bytes)});
  }
  return in_columns(rows);
}

std::string text_of(const std::vector<TableInfo>& tables) {
  std::vector<Row> rows;
  for (const auto& [name, options] : tables) {
    std::string placement = "by key";
    if (options.partitioning == Partitioning::kEverywhere) placement = "everywhere";
    if (options.partitioning == Partitioning::kByPrefix) {
      placement = fmt::format("by the first {} bytes", options.prefix_bytes);
    }
    rows.push_back(
        {as_word(name), options.index == IndexKind::kHash ? "hash" : "btree", placement});
  }
  return in_columns(rows);
}

std::string text_of(const std::vector<KeyValue>& rows) {
  std::string text;
  for (const KeyValue& row : rows) text += as_word(row.key) + " " + as_word(row.value) + "\n";
  return text;
}

// A value has its line to itself, so spaces need no quotes.
std::string text_of(const Value& value) {
  if (!value.bytes) return fmt::format("{}\n", kAbsent);
  const std::string& bytes = *value.bytes;
  const bool plain = bytes != kAbsent && !bytes.starts_with('"') && printable(bytes) == bytes;
  return (plain ? bytes : as_quoted_word(bytes)) + "\n";
}

std::string text_of(const Help& help) { return help.text; }
std::string text_of(Done /*done*/) { return ""; }

}  // namespace

std::string as_text(const Answer& answer) {
  return std::visit([](const auto& one) { return text_of(one); }, answer);
}

Result<void> write_output(std::string_view text) {
  if (std::fwrite(text.data(), 1, text.size(), stdout) == text.size() && std::fflush(stdout) == 0) {
    return {};
  }
  return Error{ErrorCode::kIo, fmt::format("cannot write the output: {}", std::strerror(errno))};
}

}  // namespace tactus::cli
