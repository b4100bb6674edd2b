#include "server/coordinator/view_decider.h"

#include <set>
#include <utility>

#include "common/log.h"
#include "server/coordinator/epoch_space.h"

namespace tactus::coordination {
namespace {

// Every start begins with a moment in which nodes are missing, which is not worth a warning.
constexpr Duration kQuietWait = std::chrono::milliseconds(500);

// Once the cluster can go on, members that are about to reconnect get this many heartbeats.
constexpr int kStragglerHeartbeats = 3;

constexpr size_t kMostNeedsNamed = 4;

template <typename Map>
Nodes keys_of(const Map& map) {
  Nodes nodes;
  for (const auto& entry : map) nodes.push_back(entry.first);
  return nodes;
}

// The nodes that are recorded as having the partitions which are missing, in order.
Nodes holders_of_missing(const ClusterRecord& record, const CutDecision& decision) {
  std::set<NodeId> holders;
  for (const size_t partition : decision.missing) {
    const Nodes& complete = record.placement[partition].complete;
    holders.insert(complete.begin(), complete.end());
  }
  return {holders.begin(), holders.end()};
}

// Tells an operator which nodes to start so that every partition has a complete copy.
std::string explain_missing(const ClusterRecord& record, const CutDecision& decision,
                            const FreezeReports& reports) {
  std::map<Nodes, std::vector<size_t>> needs;  // Partitions, by the nodes that hold them.
  std::set<NodeId> lacking;
  for (const size_t partition : decision.missing) {
    // Whoever holds the partitions also holds the tables that are on every node.
    if (partition + 1 == record.placement.size() && !needs.empty()) continue;
    Nodes holders = record.placement[partition].complete;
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

}  // namespace

ViewDecider::ViewDecider(const ClusterSettings& settings, const ClusterRecord& record,
                         NodeRegistry& registry, EvictionPolicy& eviction,
                         const FailureDetector& detector, PlacementPlanner& planner,
                         const Advice& advice, Chaos* chaos, Instant now)
    : settings_(settings),
      record_(record),
      registry_(registry),
      eviction_(eviction),
      detector_(detector),
      planner_(planner),
      advice_(advice),
      chaos_(chaos),
      grace_end_(now + settings.startup_grace) {}

std::optional<NextView> ViewDecider::decide(Instant freeze_began, Instant now) {
  lacking_.clear();
  if (awaits_freezing(freeze_began, now)) {
    reconsider();  // The node that has yet to answer may be the one that was missed.
    return std::nullopt;
  }
  if (std::optional<NextView> next = decide_from(gather_reports(), now)) return next;
  if (!wait_logged_ && now - freeze_began >= kQuietWait) {
    wait_logged_ = true;
    log_warning("not serving: {}", waiting_because_);
  }
  // Nodes that want to leave have nobody to hand over to. Their copies go on counting, as after a
  // crash.
  registry_.dismiss_leaving();
  return std::nullopt;
}

void ViewDecider::on_recorded(Instant now) {
  seen_committed_ = {};
  grace_end_ = now;
  reconsider();
}

void ViewDecider::reconsider() {
  lacking_.clear();
  waiting_because_.clear();
}

bool ViewDecider::awaits_freezing(Instant freeze_began, Instant now) {
  bool waiting = false;
  for (const NodeId node : record_.formed() ? record_.members : keys_of(record_.roster)) {
    const NodeProcess* process = registry_.find(node);
    if (process == nullptr || process->has_frozen(record_.view) || eviction_.is_excluded(node, now))
      continue;
    if (detector_.is_stalled(*process, freeze_began, eviction_.stall_timeout(), now)) {
      eviction_.exclude(node, "it does not answer a change of view; see its log", now);
    } else {
      waiting = true;
    }
  }
  return waiting;
}

FreezeReports ViewDecider::gather_reports() const {
  FreezeReports reports;
  for (const auto& [node, entry] : record_.roster) {
    const NodeProcess* process = registry_.find(node);
    if (process == nullptr || !process->has_frozen(record_.view)) continue;
    reports[node] = {.disk_id = process->hello.disk_id(),
                     .prepared = Epoch{process->frozen->prepared()},
                     .committed = Epoch{process->frozen->committed()},
                     .started_view = ViewNumber{process->frozen->started_view()},
                     .stored_view = ViewNumber{process->frozen->stored_view()},
                     .rebuilt = process->rebuilt_in == record_.view,
                     .stopped_cleanly = process->frozen->stopped_cleanly(),
                     .checkpoint = Epoch{process->frozen->checkpoint()}};
  }
  return reports;
}

// Whenever this returns nothing, it has called wait_because().
std::optional<NextView> ViewDecider::decide_from(const FreezeReports& reports, Instant now) {
  const std::optional<Epoch> ceiling = ceiling_above(record_.ceiling, chaos_);
  if (!ceiling) {
    wait_because(fmt::format(
        "the cluster has used up its {} epoch numbers, and going on would lose updates; restore "
        "its latest backup into a new cluster",
        kEpochLimit));
    return std::nullopt;
  }
  std::optional<NextView> next =
      record_.formed() ? decide_later_view(reports, now) : decide_first_view(reports);
  if (next) next->ceiling = *ceiling;
  return next;
}

// No view has started, so there is no data, whatever was recorded or installed before a crash.
std::optional<NextView> ViewDecider::decide_first_view(const FreezeReports& reports) {
  const Nodes roster = keys_of(record_.roster);
  Nodes absent = roster;
  std::erase_if(absent, [&](NodeId node) { return reports.contains(node); });
  if (roster.empty()) {
    wait_because("the configuration lists no node; add a [[node]] and restart the coordinator");
  } else if (!absent.empty()) {
    wait_because(fmt::format("the cluster forms once all its nodes are running; start {}",
                             name_nodes(absent)));
  } else {
    return NextView{even_plan(roster, settings_.partitions, settings_.replicas, planner_.zones())};
  }
  return std::nullopt;
}

std::optional<NextView> ViewDecider::decide_later_view(const FreezeReports& reports, Instant now) {
  Nodes members = keys_of(reports);
  std::erase_if(members, [&](NodeId node) { return registry_.find(node)->pong.leaving(); });
  const CutDecision decision = choose_members(reports, members, now);
  if (!decision.missing.empty()) {
    lacked_copies_ = true;
    wait_for_copies(decision, reports);
    return std::nullopt;
  }
  if (awaits_absent_members(reports, decision, now)) return std::nullopt;
  NextView next{planner_.plan_from(decision.placement, std::move(members), now), decision.cut};
  next.lowest_checkpoint = lowest_checkpoint(next.plan.placement, reports);
  next.rebuild_reasons = explain_rebuilds(record_, reports, decision, next.plan);
  return next;
}

// Takes the excluded nodes out of `members`, except where that would leave a partition without a
// copy.
CutDecision ViewDecider::choose_members(const FreezeReports& reports, Nodes& members,
                                        Instant now) const {
  CutDecision decision = decide_cut(record_, reports, members, seen_committed_);
  for (const NodeId node : Nodes(members)) {
    if (!eviction_.is_excluded(node, now)) continue;
    Nodes others = members;
    std::erase(others, node);
    CutDecision without = decide_cut(record_, reports, others, seen_committed_);
    if (!without.missing.empty()) continue;
    members = std::move(others);
    decision = std::move(without);
  }
  return decision;
}

void ViewDecider::wait_for_copies(const CutDecision& decision, const FreezeReports& reports) {
  const Nodes holders = holders_of_missing(record_, decision);
  Nodes unanswered = holders;
  std::erase_if(unanswered, [&](NodeId node) {
    return reports.contains(node) || registry_.find(node) == nullptr;
  });
  if (!unanswered.empty()) {
    return wait_because(fmt::format("the last copy of some data is on {}, and no answer has come",
                                    name_nodes(unanswered)));
  }
  lacking_ = holders;
  std::erase_if(lacking_, [&](NodeId node) {
    return !reports.contains(node) || registry_.find(node)->pong.leaving();
  });
  std::string text = explain_missing(record_, decision, reports);
  // Without the tables that are on every node, there is no rest that could be served.
  if (decision.missing.back() + 1 < record_.placement.size()) {
    const NodeId first = lacking_.empty() ? holders.front() : lacking_.front();
    text += fmt::format("; only if that of node {} is lost for good, {}", raw(first),
                        advice_.accept_loss_of(first));
  }
  wait_because(std::move(text));
}

// A member that misses a view has to rebuild everything, so a cluster that has been down anyway
// waits a little longer for it.
bool ViewDecider::awaits_absent_members(const FreezeReports& reports, const CutDecision& decision,
                                        Instant now) {
  if (std::exchange(lacked_copies_, false)) {
    const Duration grace = decision.has_continuous_member
                               ? kStragglerHeartbeats * settings_.heartbeat
                               : settings_.startup_grace;
    extend_grace(now + grace);
  }
  Nodes absent = record_.members;
  std::erase_if(absent, [&](NodeId node) { return reports.contains(node); });
  if (absent.empty() || now >= grace_end_) return false;
  wait_because(fmt::format("waiting a few seconds for {} before going on", name_nodes(absent)));
  return true;
}

void ViewDecider::wait_because(std::string problem) {
  if (problem != waiting_because_) wait_logged_ = false;
  waiting_because_ = std::move(problem);
}

}  // namespace tactus::coordination
