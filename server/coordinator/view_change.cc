#include "server/coordinator/view_change.h"

#include <utility>

#include "common/log.h"
#include "common/random.h"
#include "server/coordinator/procedure_control.h"

namespace tactus::coordination {
namespace {

constexpr Duration kLeaseSlack = std::chrono::milliseconds(1);

// The first view of a rebuilt record skips this many numbers, since nodes that are absent may have
// stored views that never started.
constexpr uint64_t kViewsSkipped = 1024;

void describe_copies(const Copies& copies, control::Placement& placement) {
  for (const NodeId node : copies.complete) placement.add_complete(raw(node));
  for (const NodeId node : copies.rebuilding) placement.add_rebuilding(raw(node));
}

void describe_view(const ClusterRecord& record, control::View& view) {
  view.set_cluster_id(record.cluster_id);
  view.set_number(raw(record.view));
  for (const NodeId node : record.members) view.add_members(raw(node));
  for (size_t partition = 0; partition + 1 < record.placement.size(); ++partition) {
    describe_copies(record.placement[partition], *view.add_partitions());
  }
  describe_copies(record.placement.back(), *view.mutable_everywhere());
  for (const auto& [partition, epoch] : record.emptied)
    view.mutable_partitions(static_cast<int>(partition))->set_emptied_at(raw(epoch));
  view.set_cuts_known_from(raw(record.cuts_known_from));
  view.set_record(encode(record));
  for (const Cut& cut : record.cuts) {
    control::Cut& described = *view.add_cuts();
    described.set_last(raw(cut.last));
    described.set_next(raw(cut.next));
  }
}

}  // namespace

void ViewChange::freeze(Instant now) {
  if (phase_ != ViewPhase::kRunning) reach(chaos_, "coordinator.view_abandoned");
  reach(chaos_, "coordinator.freeze_begun");
  enter(ViewPhase::kFreezing, now);
}

bool ViewChange::on_frozen(NodeProcess& process, const control::Frozen& frozen) {
  if (ViewNumber{frozen.view()} != record_.view) return false;
  process.frozen = frozen;
  return true;
}

bool ViewChange::install(NextView next, AgreedSettings agreed, Instant now) {
  ClusterRecord record = record_;
  if (record.cluster_id.empty()) {
    record.cluster_id = fmt::format("{:016x}", Random(seed_ ^ mix(writer_.term())).next());
  }
  record.agreed = std::move(agreed);
  const bool was_rebuilt =
      std::exchange(record.permit, RecoveryPermit::kNone) != RecoveryPermit::kNone &&
      record.view != ViewNumber{};
  record.view = ViewNumber{raw(record.view) + (was_rebuilt ? kViewsSkipped : 1)};
  record.members = std::move(next.plan.members);
  record.placement = std::move(next.plan.placement);
  record.targets = std::move(next.plan.targets);
  record.cuts = cuts_after(record_, next.cut);
  record.ceiling = next.ceiling;
  note_members(record);
  Nodes gone = registry_.leaving();
  for (const auto& [node, entry] : record_.roster) {
    if (!entry.removing || has(record.members, node)) continue;
    record.roster.erase(node);
    gone.push_back(node);
  }
  if (!writer_.save(std::move(record))) return false;

  lowest_checkpoint_ = next.lowest_checkpoint;
  rebuild_reasons_ = std::move(next.rebuild_reasons);
  log_view();
  for (const NodeId node : gone) {
    NodeProcess* process = registry_.find(node);
    if (process != nullptr && !record_.is_member(node)) registry_.dismiss(*process);
  }
  leases_end_ = now + lease_wait();
  install_.Clear();
  describe_view(record_, *install_.mutable_install()->mutable_view());
  install_.mutable_install()->mutable_view()->set_lease_wait_ns(lease_wait().count());
  install_.mutable_install()->mutable_view()->set_checkpoint_wanted(
      raw(checkpoint_wanted(record_, chaos_)));
  start_.Clear();
  start_.mutable_start()->set_view(raw(record_.view));
  reach(chaos_, "coordinator.view_recorded");
  enter(ViewPhase::kInstalling, now);
  return true;
}

void ViewChange::on_ready(NodeProcess& process, const control::Ready& ready) {
  if (phase_ != ViewPhase::kInstalling || ViewNumber{ready.view()} != record_.view ||
      !record_.is_member(process.node)) {
    return;
  }
  if (ready.disk_id() != 0) process.hello.set_disk_id(ready.disk_id());
  auto& infos = *start_.mutable_start()->mutable_cards();
  infos[raw(process.node)] = ready.card();
  if (infos.size() < record_.members.size()) return;

  ClusterRecord record = record_;
  record.mark_started();
  prune_cuts(record, lowest_checkpoint_, chaos_);
  note_members(record);
  reach(chaos_, "coordinator.view_installed");
  if (writer_.save(std::move(record))) phase_ = ViewPhase::kAwaitingLeases;
}

void ViewChange::start(Instant now) {
  reach(chaos_, "coordinator.view_started");
  enter(ViewPhase::kRunning, now);
}

void ViewChange::on_hello(NodeProcess& process, Instant now) {
  if (send_request(process)) resend_.start(now);
}

void ViewChange::tick(Instant now) {
  if (resend_.fires(now)) send_requests();
}

Instant ViewChange::due() const {
  return std::min(resend_.due(), phase_ == ViewPhase::kAwaitingLeases ? leases_end_ : kNever);
}

void ViewChange::enter(ViewPhase phase, Instant now) {
  phase_ = phase;
  phase_began_ = now;
  resend_.start(now);
  send_requests();
}

void ViewChange::send_requests() {
  bool owed = false;
  for (const NodeId node : registry_.live()) owed = send_request(*registry_.find(node)) || owed;
  if (!owed) resend_.stop();
}

// Sends the process the request that it has not answered yet, and returns whether there was one.
bool ViewChange::send_request(NodeProcess& process) {
  // Nodes outside the view are frozen in every phase. That silences a deposed primary, and spares
  // a later failover from waiting for them.
  if (phase_ == ViewPhase::kFreezing || !record_.is_member(process.node)) {
    if (process.has_frozen(record_.view)) return false;
    control::CoordinatorMessage message;
    message.mutable_freeze()->set_view(raw(record_.view));
    registry_.send(process.node, message);
    return true;
  }
  if (phase_ == ViewPhase::kInstalling && !has_installed(process.node)) {
    registry_.send(process.node, install_);
    return true;
  }
  if (phase_ == ViewPhase::kRunning && !process.is_running(record_.view)) {
    start_.mutable_start()->set_ceiling(raw(record_.ceiling));
    describe_disabled(record_, *start_.mutable_disabled());
    registry_.send(process.node, start_);
    registry_.ping(process);
    return true;
  }
  return false;
}

Duration ViewChange::lease_wait() const {
  const auto protocol = record_.agreed.find("protocol");
  const bool leases = settings_.protocol == ProtocolKind::kDrtm ||
                      (protocol != record_.agreed.end() && protocol->second == "drtm");
  return leases ? 2 * settings_.lease + kLeaseSlack : Duration::zero();
}

void ViewChange::note_members(ClusterRecord& record) const {
  for (const NodeId node : record.members) {
    const control::Hello& hello = registry_.find(node)->hello;
    record.roster[node].disk_id = hello.disk_id();
    record.roster[node].zone = hello.zone();
  }
}

void ViewChange::log_view() const {
  log_info("view {} has {}, and keeps epochs up to {}", raw(record_.view),
           name_nodes(record_.members), raw(record_.last_cut()));
  for (const auto& [node, reason] : rebuild_reasons_)
    log_info("node {} rebuilds copies, because {}", raw(node), reason);
}

}  // namespace tactus::coordination
