#include "server/coordinator/leader.h"

#include <utility>

#include "common/log.h"

namespace tactus::coordination {
namespace {

// An install gets this many times the usual time-out, since loading a large data folder can go a
// long time between two reports of progress.
constexpr int kInstallTimeoutFactor = 6;

// Until the cluster has formed, its roster is the list of nodes in the configuration.
ClusterRecord with_initial_roster(ClusterRecord record, const Settings& settings) {
  const bool was_rebuilt = record.permit != RecoveryPermit::kNone && !record.cluster_id.empty();
  if (record.formed() || was_rebuilt) return record;
  record.roster.clear();
  for (const NodeSettings& node : settings.nodes) record.roster[node.id] = {};
  return record;
}

}  // namespace

Leader::Leader(const Settings& settings, const CoordinatorEnvironment& environment, uint64_t term,
               ClusterRecord record)
    : settings_(settings.cluster),
      channel_(environment.channel),
      chaos_(environment.chaos),
      writer_(environment.store, term, with_initial_roster(std::move(record), settings)),
      record_(writer_.record()),
      registry_(settings_, environment.clock, channel_, announced_term(record_, term)),
      now_(environment.clock.now()),
      next_review_(now_),
      admission_(settings, writer_, registry_),
      eviction_(settings_.failure_timeout),
      disks_(settings_, record_, registry_, eviction_, chaos_),
      detector_(record_, registry_, eviction_, disks_, now_),
      recovery_(settings_, writer_, registry_, environment.advice, chaos_),
      planner_(settings_, record_, registry_, eviction_),
      decider_(settings_, record_, registry_, eviction_, detector_, planner_, environment.advice,
               chaos_, now_),
      view_change_(settings_, writer_, registry_, environment.seed, chaos_, now_),
      reporter_(settings, record_, registry_, planner_, eviction_, disks_) {}

void Leader::resume(Instant now) {
  now_ = now;
  const Duration long_stall = settings_.failure_timeout / 2;
  if (registry_.discount_own_stall(now) < long_stall) return;
  // While this coordinator was paused, nodes may have dropped their connections to look for
  // another.
  detector_.note_own_stall(now);
  disks_.note_own_stall();
  decider_.extend_grace(now + long_stall);
}

void Leader::on_message(ConnectionId connection, const control::NodeMessage& message) {
  if (message.node() == 0 || message.node() > kMaxNodeId) return channel_.close(connection);
  if (message.has_hello()) return on_hello(connection, message);
  if (message.crash_report().last_words())
    return procedures_.on_last_words(connection, message.crash_report());
  NodeProcess* process = registry_.on_message(connection, message);
  if (process == nullptr) return;

  const bool runs_epochs = running_ && record_.is_member(process->node);
  if (message.has_want() && runs_epochs) {
    running_->epochs().on_want(process->node, message.want(), now_);
  } else if (message.has_vote() && runs_epochs) {
    running_->epochs().on_vote(process->node, message.vote(), now_);
  } else if (message.has_pong()) {
    on_pong(*process);
  } else if (message.has_frozen()) {
    if (view_change_.on_frozen(*process, message.frozen())) review_soon();
  } else if (message.has_ready()) {
    view_change_.on_ready(*process, message.ready());
  } else if (message.has_crash_report()) {
    procedures_.on_crash_report(*process, message.crash_report());
  }
}

void Leader::on_hello(ConnectionId connection, const control::NodeMessage& message) {
  const bool was_live = registry_.find(static_cast<NodeId>(message.node())) != nullptr;
  NodeProcess* process = registry_.on_hello(connection, message);
  if (process == nullptr) return;
  admission_.check_identity(*process);
  if (must_resign() || process->final_message) return;
  if (!was_live) eviction_.on_connected(process->node, now_);
  view_change_.on_hello(*process, now_);
}

void Leader::on_pong(NodeProcess& process) {
  const control::Pong& pong = process.pong;
  const bool is_member = record_.is_member(process.node);
  if (pong.leaving() && !is_member) return registry_.dismiss(process);
  if (running_ && is_member) running_->epochs().on_pong(process.node, pong, now_);
  procedures_.on_pong(process);
  const bool phase_is_new = now_ - view_change_.phase_began() < settings_.heartbeat;
  if (pong.leaving() || pong.unreachable_size() > 0 || phase_is_new) review_soon();
}

void Leader::on_closed(ConnectionId connection) {
  registry_.on_closed(connection);
  handle_losses();
}

// Must run as soon as a member's process is lost, before a new process can be mistaken for it.
void Leader::handle_losses() {
  for (const auto& [node, cause] : registry_.take_losses()) {
    review_soon();
    if (!record_.is_member(node)) continue;
    log_warning("lost node {}: {}", raw(node), cause);
    eviction_.on_member_lost(node, now_);
    if (view_change_.phase() != ViewPhase::kFreezing) end_view("a member is gone");
  }
}

void Leader::tick() {
  registry_.tick(now_);
  handle_losses();
  if (view_change_.may_start(now_)) start_view();
  if (running_) {
    running_->tick(now_);
    if (running_->is_over(now_) && !running_->epochs().drained())
      reach(chaos_, "coordinator.drain_timed_out");
    if (running_->is_over(now_)) end_view({});  // The reason was logged when the drain began.
  }
  view_change_.tick(now_);
  if (now_ < next_review_) return;

  next_review_ = now_ + settings_.heartbeat;
  const bool installing = view_change_.phase() == ViewPhase::kInstalling;
  disks_.review(installing ? view_change_.phase_began() : kNever, now_);
  detector_.note_syncs(now_);
  if (view_change_.phase() == ViewPhase::kFreezing) {
    review_freeze();
  } else if (installing) {
    review_install();
  } else if (running_) {
    review_running_view();
  }
  if (!must_resign()) handle_losses();
}

Instant Leader::due() const {
  return std::min(
      {registry_.due(), view_change_.due(), next_review_, running_ ? running_->due() : kNever});
}

void Leader::review_freeze() {
  if (!record_is_whole()) return;
  std::optional<NextView> next = decider_.decide(view_change_.phase_began(), now_);
  if (!next) return;
  AgreedSettings agreed = admission_.prevailing_settings(next->plan.members);
  if (admission_.refuse_mismatched(registry_.live(), agreed)) return;
  if (!view_change_.install(std::move(*next), std::move(agreed), now_)) return;
  decider_.on_recorded(now_);
  eviction_.on_view_recorded(record_.members, now_);
  review_soon();
}

bool Leader::record_is_whole() {
  const RecordRecovery::Verdict verdict = recovery_.review();
  if (verdict == RecordRecovery::Verdict::kWaiting) registry_.dismiss_leaving();
  if (verdict == RecordRecovery::Verdict::kRebuilt) {
    decider_.reconsider();
    decider_.extend_grace(now_ + settings_.startup_grace);
    end_view({});  // Its Freeze named the view of the old record.
  }
  return verdict == RecordRecovery::Verdict::kWhole;
}

void Leader::review_install() {
  if (const Nodes leaving = registry_.leaving();
      !leaving.empty() && !can_spare(record_.placement, leaving)) {
    return registry_.dismiss_leaving();
  }
  if (const std::optional<NodeId> node = detector_.find_condemned())
    return end_view(fmt::format("the disk of node {} holds it up", raw(*node)));
  const Duration timeout = kInstallTimeoutFactor * eviction_.stall_timeout();
  for (const NodeId node : record_.members) {
    if (!view_change_.has_installed(node) &&
        detector_.is_stalled(*registry_.find(node), view_change_.phase_began(), timeout, now_) &&
        can_spare(record_.placement, {node})) {
      eviction_.exclude(node, "it made no progress in installing a view; see its log", now_);
      return end_view("a member makes no progress in installing it");
    }
  }
}

// The reasons to end a view, the most urgent first: a node that leaves, a fault, a better
// placement, a node's request.
void Leader::review_running_view() {
  Nodes outsiders = registry_.live();
  std::erase_if(outsiders, [&](NodeId node) { return record_.is_member(node); });
  admission_.refuse_mismatched(outsiders, record_.agreed);
  if (must_resign() || running_->is_draining() || running_->release_leaving_nodes(now_)) return;
  if (const std::optional<NodeId> node = detector_.find_condemned())
    return end_view(fmt::format("the disk of node {} holds it up", raw(*node)));
  if (const auto why = detector_.check_view(running_->epochs(), view_change_.phase_began(), now_)) {
    return end_view(*why);
  }
  if (detector_.has_faults() || !registry_.not_started(record_).empty()) return;
  running_->rebalance(now_);
  running_->renew_on_request(view_change_.phase_began(), now_);
}

void Leader::start_view() {
  running_.emplace(writer_, registry_, planner_, chaos_);
  view_change_.start(now_);
  review_soon();
}

void Leader::end_view(std::string_view why) {
  if (!why.empty()) log_info("ending view {}: {}", raw(record_.view), why);
  if (running_) decider_.set_seen_committed(running_->epochs().committed());
  running_.reset();
  detector_.on_view_ended();
  view_change_.freeze(now_);
  review_soon();
}

void Leader::describe(v1::ClusterStatus& status) {
  const ViewState view{
      .phase = view_change_.phase(),
      .committed = running_ ? running_->epochs().committed()
                            : std::max(decider_.seen_committed(), record_.last_cut()),
      .draining = running_ && running_->is_draining(),
      .fault = detector_.fault(),
      .waiting_because = recovery_.waiting_because().empty() ? decider_.waiting_because()
                                                             : recovery_.waiting_because(),
      .laggards = running_ ? running_->epochs().laggards() : Nodes(),
      .rebuild_reasons = view_change_.rebuild_reasons()};
  reporter_.describe(view, now_, status);
  procedures_.add_warnings(status);
}

Result<void> Leader::add_node(NodeId node) {
  TACTUS_TRY(admission_.add_node(node));
  review_soon();
  return {};
}

Result<void> Leader::remove_node(NodeId node) {
  TACTUS_TRY(admission_.remove_node(node));
  review_soon();
  return {};
}

// Nothing is given up that the cluster could still have: a node whose copies can be used, or are
// not needed, is removed in the ordinary way.
Result<std::vector<size_t>> Leader::abandon_node(NodeId node) {
  const bool holds_up_freeze =
      view_change_.phase() == ViewPhase::kFreezing && record_.is_member(node);
  const NodeProcess* process = registry_.find(node);
  if (!recovery_.waiting_because().empty())
    return Error{ErrorCode::kInvalidArgument, recovery_.waiting_because()};
  if (holds_up_freeze && process != nullptr && decider_.waiting_because().empty()) {
    return Error{ErrorCode::kUnavailable, "the membership is changing; try again"};
  }
  if (holds_up_freeze && process != nullptr && !process->has_frozen(record_.view)) {
    return Error{ErrorCode::kUnavailable,
                 fmt::format("node {} is running, and has not said what it holds; stop it first",
                             raw(node))};
  }
  if (!holds_up_freeze || (process != nullptr && !decider_.lacks_last_copy(node))) {
    TACTUS_TRY(remove_node(node));
    return std::vector<size_t>();
  }
  TACTUS_TRY_ASSIGN(std::vector<size_t> lost, admission_.abandon_node(node));
  if (!lost.empty()) reach(chaos_, "coordinator.partitions_given_up");
  decider_.reconsider();
  review_soon();
  return lost;
}

Result<bool> Leader::recover(bool accept_loss) {
  review_soon();
  return recovery_.permit(accept_loss);
}

}  // namespace tactus::coordination
