// What operators and clients are told.
#include <set>

#include "server/coordinator/leader.h"
#include "tactus/v1/admin.pb.h"

namespace tactus::coordination {
namespace {

constexpr size_t kMostNeedsNamed = 4;
constexpr Duration kQuietWait = std::chrono::milliseconds(500);

std::string value_or_empty(const Agreed& agreed, const std::string& name) {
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
  status.set_log_bytes(pong.log_bytes());
  *status.mutable_latency_counts() = pong.latency_counts();
  *status.mutable_conflicts_by_cause() = pong.conflicts_by_cause();
  for (const control::ContendedKey& reported : pong.contended()) {
    v1::ContendedKey& key = *status.add_contended();
    key.set_table(reported.table());
    key.set_key(reported.key());
    key.set_key_size(reported.key_size());
    key.set_conflicts(reported.conflicts());
  }
}

bool is_rebuilding(const Layout& layout, NodeId node) {
  return std::ranges::any_of(layout,
                             [&](const Copies& copies) { return has(copies.rebuilding, node); });
}

}  // namespace

// Every start begins with a moment in which nodes are missing, which is not worth a warning.
void Leader::wait_because(std::string problem) {
  if (problem != waiting_because_) wait_logged_ = false;
  waiting_because_ = std::move(problem);
  if (wait_logged_ || now_ - phase_began_ < kQuietWait) return;
  wait_logged_ = true;
  log_warning("not serving: {}", waiting_because_);
}

std::string Leader::explain_missing(const Verdict& verdict, const Reports& reports) const {
  std::map<Nodes, std::vector<size_t>> needs;  // Partitions, by the nodes that hold them.
  std::set<NodeId> lacking;
  for (const size_t partition : verdict.missing) {
    // Whoever holds the partitions also holds the tables that are on every node.
    if (partition + 1 == record_.layout.size() && !needs.empty()) continue;
    Nodes holders = record_.layout[partition].complete;
    std::ranges::sort(holders);
    for (const NodeId node : holders) {
      if (reports.contains(node)) lacking.insert(node);
    }
    needs[holders].push_back(partition);
  }
  std::string text = "no complete copy of some data is running: ";
  size_t named = 0;
  for (const auto& [holders, partitions] : needs) {
    if (named++ == kMostNeedsNamed) {
      text += "and so on; ";
      break;
    }
    const size_t others = partitions.size() - 1;
    text += fmt::format("partition {}{} {} {}; ", partitions.front(),
                        others == 0 ? "" : fmt::format(" and {} more", others),
                        others == 0 ? "needs" : "need", name_nodes(holders, "or"));
  }
  if (!lacking.empty()) {
    text += fmt::format("the data of {} is empty, old or going away; ",
                        name_nodes({lacking.begin(), lacking.end()}));
  }
  return text + "start what is needed, with its latest data folder";
}

std::string Leader::problem() {
  if (phase_ == Phase::kFreezing) {
    return waiting_because_.empty() ? "the membership is changing" : waiting_because_;
  }
  if (const Nodes late = unstarted(); !late.empty()) {
    return fmt::format("view {} is starting on {}", raw(record_.view), name_nodes(late));
  }
  Nodes down;
  Nodes outside;
  Nodes rebuilding;
  for (const auto& [node, enrolment] : record_.roster) {
    if (!is_member(node)) (sessions_.find(node) == nullptr ? down : outside).push_back(node);
    if (is_rebuilding(record_.layout, node)) rebuilding.push_back(node);
  }
  if (!down.empty()) {
    return fmt::format("down: {}; start what is down{}", name_nodes(down),
                       cramped_.empty() ? ", or remove it" : "; " + explain_cramped());
  }
  if (trouble_noticed_ != kNever) return "some nodes cannot work together; see the log";
  if (!rebuilding.empty()) return fmt::format("rebuilding copies on {}", name_nodes(rebuilding));
  if (!outside.empty()) return fmt::format("waiting to admit {}", name_nodes(outside));
  if (drain_end_ != kNever || !leavers().empty() || !placement_is_final()) {
    return "partitions are about to move";
  }
  return cramped_.empty() ? std::string() : explain_cramped();
}

std::string_view Leader::state_of(const Session& session) const {
  const auto enrolment = record_.roster.find(session.node);
  if (enrolment == record_.roster.end()) return "joining";
  if (session.pong.leaving() || enrolment->second.removing) return "leaving";
  if (!is_member(session.node)) return "joining";
  if (phase_ != Phase::kRunning || ViewNumber{session.pong.view()} != record_.view) {
    return "recovering";
  }
  return is_rebuilding(record_.layout, session.node) ? "rebuilding" : "up";
}

void Leader::describe_node(NodeId node, v1::NodeStatus& status) {
  status.set_id(raw(node));
  const Session* session = sessions_.find(node);
  if (session == nullptr) {
    status.set_state("down");
    const auto configured = std::ranges::find(settings_.nodes, node, &NodeSettings::id);
    if (configured == settings_.nodes.end()) return;
    status.set_data_dir(configured->data_dir);
    status.set_address(configured->address);
    return;
  }
  status.set_state(std::string(state_of(*session)));
  status.set_pid(session->hello.pid());
  status.set_data_dir(session->hello.data_dir());
  status.set_address(session->hello.client_address());
  status.set_region(session->hello.region());
  status.set_memory_bytes(session->pong.memory_bytes());
  status.set_commits(session->pong.commits());
  status.set_conflicts(session->pong.conflicts());
  status.set_messages(session->pong.messages());
  status.set_remote_ops(session->pong.remote_ops());
  status.set_round_trips(session->pong.round_trips());
  status.set_verb_reads(session->pong.verb_reads());
  status.set_verb_cases(session->pong.verb_cases());
  status.set_verb_sends(session->pong.verb_sends());
  status.set_verb_fences(session->pong.verb_fences());
  status.set_doorbells(session->pong.doorbells());
  status.set_progress(session->pong.progress());
  describe_load(session->pong, status);
  if (const std::optional<ClockBound> bound = session->clock.bound()) {
    status.set_clock_offset_ns(bound->offset.count());
    status.set_clock_drift_ppm(bound->drift_ppm);
    status.set_clock_error_ns(bound->error.count());
  }
}

void Leader::describe(v1::ClusterStatus& status) {
  status.set_cluster_id(record_.cluster_id);
  status.set_leader(true);
  status.set_serving(phase_ == Phase::kRunning && unstarted().empty());
  status.set_problem(problem());
  status.set_healthy(status.problem().empty());
  status.set_view(raw(record_.view));
  status.set_committed_epoch(
      raw(epochs_ ? epochs_->committed() : std::max(seen_committed_, record_.last_cut())));
  status.set_protocol(value_or_empty(record_.agreed, "protocol"));
  status.set_fabric(value_or_empty(record_.agreed, "fabric"));
  status.set_replicas(settings_.cluster.replicas);
  status.set_workers(settings_.cluster.workers);

  const Nodes live = sessions_.live();
  std::set<NodeId> known(live.begin(), live.end());
  for (const auto& [node, enrolment] : record_.roster) known.insert(node);
  for (const NodeId node : known) describe_node(node, *status.add_nodes());
  for (size_t partition = 0; partition < settings_.cluster.partitions; ++partition) {
    v1::PartitionStatus& described = *status.add_partitions();
    if (partition + 1 >= record_.layout.size()) continue;
    Copies copies = record_.layout[partition];
    std::erase_if(copies.complete, [&](NodeId node) { return !has(live, node); });
    describe_copies(copies, described);
  }
}

}  // namespace tactus::coordination
