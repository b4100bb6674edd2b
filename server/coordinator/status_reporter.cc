#include "server/coordinator/status_reporter.h"

#include <set>

#include "common/log.h"
#include "common/open_files.h"
#include "server/coordinator/epoch_space.h"
#include "server/coordinator/stall_diagnosis.h"
#include "tactus/v1/admin.pb.h"

namespace tactus::coordination {
namespace {

std::string value_or_empty(const AgreedSettings& agreed, const std::string& name) {
  const auto found = agreed.find(name);
  return found == agreed.end() ? std::string() : found->second;
}

void describe_copies(const Copies& copies, v1::PartitionStatus& status) {
  for (const NodeId node : copies.complete) {
    if (status.primary() == 0) {
      status.set_primary(raw(node));
    } else {
      status.add_backups(raw(node));
    }
  }
  for (const NodeId node : copies.rebuilding) status.add_rebuilding(raw(node));
}

void describe_load(const control::Pong& pong, v1::NodeStatus& status) {
  status.set_reported_ns(pong.node_ns());
  status.set_memory_limit_bytes(pong.memory_limit_bytes());
  status.set_resident_bytes(pong.resident_bytes());
  *status.mutable_memory_by_use() = pong.memory_by_use();
  status.set_log_bytes(pong.log_bytes());
  *status.mutable_latency_counts() = pong.latency_counts();
  *status.mutable_conflicts_by_cause() = pong.conflicts_by_cause();
  for (const control::ProcedureTotals& reported : pong.procedure_totals()) {
    v1::ProcedureTotals& totals = *status.add_procedure_totals();
    totals.set_name(reported.name());
    totals.set_calls(reported.calls());
    totals.set_errors(reported.errors());
    totals.set_conflicts(reported.conflicts());
    totals.set_cpu_ns(reported.cpu_ns());
    totals.set_elapsed_us(reported.elapsed_us());
  }
  for (const control::ContendedKey& reported : pong.contended()) {
    v1::ContendedKey& key = *status.add_contended();
    key.set_table(reported.table());
    key.set_key(reported.key());
    key.set_key_size(reported.key_size());
    key.set_conflicts(reported.conflicts());
  }
}

void warn(v1::ClusterStatus& status, const char* kind, NodeId node, std::string message) {
  v1::Warning& warning = *status.add_warnings();
  warning.set_kind(kind);
  warning.set_node(raw(node));
  warning.set_message(std::move(message));
}

// Node zero is the coordinator.
void warn_of_files(v1::ClusterStatus& status, NodeId node, int64_t exhausted_limit) {
  if (exhausted_limit == 0) return;
  warn(status, "refusing_connections", node,
       fmt::format("{} refuses connections: it has too many for its limit of {} open files; close "
                   "idle ones, or raise the limit (LimitNOFILE, ulimit -n)",
                   node == NodeId{} ? "the coordinator" : fmt::format("node {}", raw(node)),
                   exhausted_limit));
}

void add_warnings(const NodeProcess& process, v1::ClusterStatus& status) {
  warn_of_files(status, process.node, process.pong.exhausted_file_limit());
  if (const std::string& cause = process.pong.refusal_cause(); !cause.empty()) {
    warn(status, "refusing_writes", process.node,
         fmt::format("node {} refuses writes: {}; delete rows, add a node or raise memory_limit",
                     raw(process.node), cause));
  }
}

bool is_rebuilding(const PartitionMap& placement, NodeId node) {
  return std::ranges::any_of(placement,
                             [&](const Copies& copies) { return has(copies.rebuilding, node); });
}

std::string joined(std::string first, std::string_view second) {
  if (!first.empty() && !second.empty()) first += "; ";
  return first.append(second);
}

std::string describe_rebuilds(const Nodes& nodes, const RebuildReasons& reasons) {
  std::string text = fmt::format("rebuilding copies on {}", name_nodes(nodes));
  for (const auto& [node, reason] : reasons) {
    text += nodes.size() == 1 ? ", because " + reason
                              : fmt::format("; on node {} because {}", raw(node), reason);
  }
  return text;
}

}  // namespace

// The most serious reason why the cluster is not healthy, or nothing if it is. Nodes that are left
// out are always named, since they come back by no step of the operator's but the mend.
std::string StatusReporter::problem(const ViewState& view, Instant now) const {
  const std::string left_out = name_left_out(now);
  if (std::string halt = why_not_committing(view, now); !halt.empty())
    return joined(std::move(halt), left_out);
  return joined(left_out, why_degraded(view, now));
}

std::string StatusReporter::why_not_committing(const ViewState& view, Instant now) const {
  const Nodes late = registry_.not_started(record_);
  if (view.phase != ViewPhase::kFreezing && late.empty())
    return explain_stall(settings_.cluster, record_, registry_, view.laggards, now);
  std::string text(view.waiting_because.empty() ? "the membership is changing"
                                                : view.waiting_because);
  if (view.phase != ViewPhase::kFreezing)
    text = fmt::format("view {} is starting on {}", raw(record_.view), name_nodes(late));
  return joined(std::move(text), name_hold_ups(settings_.cluster, record_, registry_, now));
}

std::string StatusReporter::name_left_out(Instant now) const {
  std::string text;
  for (const auto& [node, entry] : record_.roster) {
    const NodeProcess* process = registry_.find(node);
    if (process == nullptr || record_.is_member(node)) continue;
    text = joined(std::move(text),
                  disks_.is_condemned(node)
                      ? fmt::format("node {} is left out until its disk is mended: {}", raw(node),
                                    disks_.warning_about(*process, now))
                      : eviction_.explain_exclusion(node, now));
  }
  return text;
}

std::string StatusReporter::why_degraded(const ViewState& view, Instant now) const {
  Nodes down;
  Nodes outside;
  Nodes rebuilding;
  for (const auto& [node, entry] : record_.roster) {
    const bool is_live = registry_.find(node) != nullptr;
    if (!record_.is_member(node) && !(is_live && eviction_.is_excluded(node, now)))
      (is_live ? outside : down).push_back(node);
    if (is_rebuilding(record_.placement, node)) rebuilding.push_back(node);
  }
  if (!down.empty()) {
    const std::string memory = planner_.memory_warning();
    return fmt::format("down: {}; start what is down{}", name_nodes(down),
                       memory.empty() ? ", or remove it" : "; " + memory);
  }
  if (!view.fault.empty()) return fmt::format("some nodes cannot work together: {}", view.fault);
  if (!rebuilding.empty()) return describe_rebuilds(rebuilding, view.rebuild_reasons);
  if (!outside.empty()) return fmt::format("waiting to admit {}", name_nodes(outside));
  if (view.draining || !registry_.leaving().empty() || !planner_.is_final(now)) {
    return "partitions are about to move";
  }
  return planner_.memory_warning();
}

void StatusReporter::warn_of_cluster(Instant now, v1::ClusterStatus& status) const {
  for (const NodeId node : registry_.live()) {
    const std::string slowness = disks_.warning_about(*registry_.find(node), now);
    if (slowness.empty()) continue;
    const bool is_needed = record_.is_member(node) && disks_.is_condemned(node);
    warn(status, "slow_disk", node,
         fmt::format(
             "{}; {}mend or replace the disk", slowness,
             is_needed ? "the node stays in because it has the last copy of some data; " : ""));
  }
  if (std::string crowding = planner_.zone_warning(); !crowding.empty())
    warn(status, "copies_share_zone", NodeId{}, std::move(crowding));
  if (epochs_are_running_out(record_.ceiling)) {
    warn(status, "epochs_running_out", NodeId{},
         fmt::format("only {} epoch numbers are left, and the cluster stops when they are used up; "
                     "back it up, and restore it into a new cluster",
                     epochs_left(record_.ceiling)));
  }
}

std::string_view StatusReporter::state_of(const NodeProcess& process, ViewPhase phase) const {
  const auto entry = record_.roster.find(process.node);
  if (entry == record_.roster.end()) return "joining";
  if (process.pong.leaving() || entry->second.removing) return "leaving";
  if (!record_.is_member(process.node)) return "joining";
  if (phase != ViewPhase::kRunning || !process.is_running(record_.view)) {
    return "recovering";
  }
  return is_rebuilding(record_.placement, process.node) ? "rebuilding" : "up";
}

void StatusReporter::describe_node(NodeId node, ViewPhase phase, v1::NodeStatus& status) const {
  status.set_id(raw(node));
  const NodeProcess* process = registry_.find(node);
  if (process == nullptr) {
    status.set_state("down");
    status.set_zone(record_.roster.at(node).zone);
    const auto configured = std::ranges::find(settings_.nodes, node, &NodeSettings::id);
    if (configured == settings_.nodes.end()) return;
    status.set_data_dir(configured->data_dir);
    status.set_address(configured->address);
    return;
  }
  status.set_state(std::string(state_of(*process, phase)));
  status.set_pid(process->hello.pid());
  status.set_data_dir(process->hello.data_dir());
  status.set_address(process->hello.client_address());
  status.set_region(process->hello.region());
  status.set_zone(process->hello.zone());
  status.set_memory_bytes(process->pong.memory_bytes());
  status.set_commits(process->pong.commits());
  status.set_conflicts(process->pong.conflicts());
  status.set_messages(process->pong.messages());
  status.set_remote_ops(process->pong.remote_ops());
  status.set_round_trips(process->pong.round_trips());
  status.set_verb_reads(process->pong.verb_reads());
  status.set_verb_cases(process->pong.verb_cases());
  status.set_verb_sends(process->pong.verb_sends());
  status.set_verb_fences(process->pong.verb_fences());
  status.set_doorbells(process->pong.doorbells());
  status.set_progress(process->pong.progress());
  describe_load(process->pong, status);
  if (const std::optional<ClockBound> bound = process->clock.bound()) {
    status.set_clock_offset_ns(bound->offset.count());
    status.set_clock_drift_ppm(bound->drift_ppm);
    status.set_clock_error_ns(bound->error.count());
  }
}

void StatusReporter::describe(const ViewState& view, Instant now, v1::ClusterStatus& status) const {
  status.set_cluster_id(record_.cluster_id);
  status.set_leader(true);
  status.set_serving(view.phase == ViewPhase::kRunning && registry_.not_started(record_).empty());
  status.set_problem(problem(view, now));
  status.set_healthy(status.problem().empty());
  status.set_view(raw(record_.view));
  status.set_committed_epoch(raw(view.committed));
  status.set_protocol(value_or_empty(record_.agreed, "protocol"));
  status.set_fabric(value_or_empty(record_.agreed, "fabric"));
  status.set_replicas(settings_.cluster.replicas);
  status.set_workers(settings_.cluster.workers);

  const Nodes live = registry_.live();
  std::set<NodeId> known(live.begin(), live.end());
  for (const auto& [node, entry] : record_.roster) known.insert(node);
  for (const NodeId node : known) describe_node(node, view.phase, *status.add_nodes());
  warn_of_files(status, NodeId{}, exhausted_file_limit());
  for (const NodeId node : live) add_warnings(*registry_.find(node), status);
  warn_of_cluster(now, status);
  for (size_t partition = 0; partition < settings_.cluster.partitions; ++partition) {
    v1::PartitionStatus& described = *status.add_partitions();
    if (partition + 1 >= record_.placement.size()) continue;
    Copies copies = record_.placement[partition];
    std::erase_if(copies.complete, [&](NodeId node) { return !has(live, node); });
    describe_copies(copies, described);
  }
}

}  // namespace tactus::coordination
