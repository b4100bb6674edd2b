// From freezing one view to starting the next.
#include <utility>

#include "common/random.h"
#include "server/coordinator/leader.h"

namespace tactus::coordination {
namespace {

constexpr Duration kLeaseSlack = std::chrono::milliseconds(1);

// Loading a large folder can go a long time between two reports of progress.
constexpr int kInstallPatienceFactor = 6;

// Once the cluster can go on, members that are about to reconnect get this many heartbeats.
constexpr int kStragglerHeartbeats = 3;

void describe_copies(const Copies& copies, control::Placement& placement) {
  for (const NodeId node : copies.complete) placement.add_complete(raw(node));
  for (const NodeId node : copies.rebuilding) placement.add_rebuilding(raw(node));
}

void describe_view(const Record& record, control::View& view) {
  view.set_cluster_id(record.cluster_id);
  view.set_number(raw(record.view));
  for (const NodeId node : record.members) view.add_members(raw(node));
  for (size_t partition = 0; partition + 1 < record.layout.size(); ++partition) {
    describe_copies(record.layout[partition], *view.add_partitions());
  }
  describe_copies(record.layout.back(), *view.mutable_everywhere());
  for (const Cut& cut : record.cuts) {
    control::Cut& described = *view.add_cuts();
    described.set_last(raw(cut.last));
    described.set_next(raw(cut.next));
  }
}

template <typename Map>
Nodes keys_of(const Map& map) {
  Nodes nodes;
  for (const auto& entry : map) nodes.push_back(entry.first);
  return nodes;
}

// Nodes that know of views or epochs beyond the record. Going on would reuse their numbers.
Nodes ahead_of(const Record& record, const Reports& reports) {
  Nodes nodes;
  for (const auto& [node, report] : reports) {
    if (report.stored_view > record.view || report.prepared >= record.ceiling)
      nodes.push_back(node);
  }
  return nodes;
}

}  // namespace

void Leader::freeze(std::string_view why) {
  if (!why.empty()) log_info("ending view {}: {}", raw(record_.view), why);
  if (epochs_) seen_committed_ = epochs_->committed();
  epochs_.reset();
  drain_end_ = trouble_noticed_ = kNever;
  enter(Phase::kFreezing);
}

void Leader::try_to_decide() {
  if (awaits_freezing(record_.formed() ? record_.members : keys_of(record_.roster))) return;
  const Reports reports = gather_reports();
  Epoch cut{};
  std::optional<Plan> plan;
  if (const Nodes ahead = ahead_of(record_, reports); !ahead.empty()) {
    wait_because(
        fmt::format("the coordinator's record, at view {}, is older than the data of {}; "
                    "give the coordinator its latest data",
                    raw(record_.view), name_nodes(ahead)));
  } else {
    plan = record_.formed() ? plan_next_view(reports, cut) : plan_first_view(reports);
  }
  if (!plan) {
    // There is nobody to hand over to. Their copies go on counting, as after a crash.
    for (const NodeId node : leavers()) sessions_.dismiss(*sessions_.find(node));
    return;
  }
  Agreed agreed = prevailing_values(plan->members);
  if (!refuse_dissenters(agreed)) record_view(std::move(*plan), cut, std::move(agreed));
}

bool Leader::awaits_freezing(const Nodes& expected) {
  bool waiting = false;
  for (const NodeId node : expected) {
    const Session* session = sessions_.find(node);
    if (session == nullptr || is_frozen(*session) || quarantine_.confined(node, now_)) continue;
    if (is_stalled(*session, quarantine_.patience())) {
      quarantine_.confine(node, now_);
    } else {
      waiting = true;
    }
  }
  return waiting;
}

Reports Leader::gather_reports() {
  Reports reports;
  for (const auto& [node, enrolment] : record_.roster) {
    const Session* session = sessions_.find(node);
    if (session == nullptr || !is_frozen(*session)) continue;
    reports[node] = {.disk_id = session->hello.disk_id(),
                     .prepared = Epoch{session->frozen->prepared()},
                     .committed = Epoch{session->frozen->committed()},
                     .started_view = ViewNumber{session->frozen->started_view()},
                     .stored_view = ViewNumber{session->frozen->stored_view()},
                     .rebuilt = session->rebuilt_in == record_.view};
  }
  return reports;
}

// No view has started, so there is no data, whatever was recorded or installed before a crash.
std::optional<Plan> Leader::plan_first_view(const Reports& reports) {
  const Nodes roster = keys_of(record_.roster);
  Nodes absent = roster;
  std::erase_if(absent, [&](NodeId node) { return reports.contains(node); });
  if (roster.empty()) {
    wait_because("the configuration lists no node; add a [[node]] and restart the coordinator");
  } else if (!absent.empty()) {
    wait_because(fmt::format("the cluster forms once all its nodes are running; start {}",
                             name_nodes(absent)));
  } else {
    return even_plan(roster, settings_.cluster.partitions, settings_.cluster.replicas);
  }
  return std::nullopt;
}

std::optional<Plan> Leader::plan_next_view(const Reports& reports, Epoch& cut) {
  Nodes staying = keys_of(reports);
  std::erase_if(staying, [&](NodeId node) { return sessions_.find(node)->pong.leaving(); });
  Nodes eligible = staying;
  std::erase_if(eligible, [&](NodeId node) { return quarantine_.confined(node, now_); });
  Verdict verdict = decide_cut(record_, reports, eligible, seen_committed_);
  if (!verdict.missing.empty() && eligible != staying) {
    eligible = staying;
    verdict = decide_cut(record_, reports, eligible, seen_committed_);
  }
  if (!verdict.missing.empty()) {
    lacked_copies_ = true;
    wait_because(explain_missing(verdict, reports));
    return std::nullopt;
  }
  if (awaits_absentees(reports, verdict)) return std::nullopt;
  cut = verdict.cut;
  return plan_from(verdict.layout, std::move(eligible));
}

// A member that misses a view has to rebuild everything, so a cluster that has stood still anyway
// does not hurry off without it.
bool Leader::awaits_absentees(const Reports& reports, const Verdict& verdict) {
  if (std::exchange(lacked_copies_, false)) {
    const ClusterSettings& cluster = settings_.cluster;
    const Duration grace =
        verdict.witnessed ? kStragglerHeartbeats * cluster.heartbeat : cluster.startup_grace;
    grace_end_ = std::max(grace_end_, now_ + grace);
  }
  Nodes absent = record_.members;
  std::erase_if(absent, [&](NodeId node) { return reports.contains(node); });
  if (absent.empty() || now_ >= grace_end_) return false;
  wait_because(fmt::format("waiting a few seconds for {} before going on", name_nodes(absent)));
  return true;
}

void Leader::record_view(Plan plan, Epoch cut, Agreed agreed) {
  Record record = record_;
  if (record.cluster_id.empty()) {
    record.cluster_id = fmt::format("{:016x}", Random(environment_.seed ^ mix(term_)).next());
  }
  record.agreed = std::move(agreed);
  record.view = ViewNumber{raw(record.view) + 1};
  record.members = std::move(plan.members);
  record.layout = std::move(plan.layout);
  record.cuts = cuts_after(record_, cut);
  record.ceiling = Epoch{raw(record.ceiling) + kEpochHeadroom};
  for (const NodeId node : record.members) {
    record.roster[node].disk_id = sessions_.find(node)->hello.disk_id();
  }
  Nodes gone = leavers();
  for (const auto& [node, enrolment] : record_.roster) {
    if (!enrolment.removing || has(record.members, node)) continue;
    record.roster.erase(node);
    gone.push_back(node);
  }
  if (!save(std::move(record))) return;

  const Nodes& members = record_.members;
  log_info("view {} has {}, and keeps epochs up to {}", raw(record_.view), name_nodes(members),
           raw(cut));
  for (const NodeId node : gone) {
    Session* session = sessions_.find(node);
    if (session != nullptr && !has(members, node)) sessions_.dismiss(*session);
  }
  seen_committed_ = {};
  grace_end_ = now_;
  waiting_because_.clear();
  leases_end_ = now_ + lease_wait();
  install_.Clear();
  describe_view(record_, *install_.mutable_install()->mutable_view());
  install_.mutable_install()->mutable_view()->set_lease_wait_ns(lease_wait().count());
  start_.Clear();
  start_.mutable_start()->set_view(raw(record_.view));
  enter(Phase::kInstalling);
}

Duration Leader::lease_wait() const {
  const auto protocol = record_.agreed.find("protocol");
  const bool leases = settings_.cluster.protocol == ProtocolKind::kDrtm ||
                      (protocol != record_.agreed.end() && protocol->second == "drtm");
  return leases ? 2 * settings_.cluster.lease + kLeaseSlack : Duration::zero();
}

void Leader::on_ready(Session& session, const control::Ready& ready) {
  if (phase_ != Phase::kInstalling || ViewNumber{ready.view()} != record_.view ||
      !is_member(session.node)) {
    return;
  }
  if (ready.disk_id() != 0) session.hello.set_disk_id(ready.disk_id());
  auto& cards = *start_.mutable_start()->mutable_cards();
  cards[raw(session.node)] = ready.card();
  if (cards.size() < record_.members.size()) return;

  Record record = record_;
  record.started_view = record.view;
  record.started_cut = record.last_cut();
  for (Copies& copies : record.layout) copies.fresh.clear();
  for (const NodeId node : record.members) {
    record.roster[node].disk_id = sessions_.find(node)->hello.disk_id();
  }
  if (save(std::move(record))) phase_ = Phase::kAwaitingLeases;
}

void Leader::watch_installs() {
  if (!leavers().empty() && !can_spare(record_.layout, leavers())) {
    for (const NodeId node : leavers()) sessions_.dismiss(*sessions_.find(node));
    return;
  }
  for (const NodeId node : record_.members) {
    if (!start_.start().cards().contains(raw(node)) &&
        is_stalled(*sessions_.find(node), kInstallPatienceFactor * quarantine_.patience()) &&
        can_spare(record_.layout, {node})) {
      quarantine_.confine(node, now_);
      return freeze("a member makes no progress in installing it");
    }
  }
}

void Leader::start() {
  epochs_.emplace(record_, sessions_);
  enter(Phase::kRunning);
}

}  // namespace tactus::coordination
