#include "server/coordinator/leader.h"

#include <utility>

namespace tactus::coordination {

Leader::Leader(const Settings& settings, const CoordinatorEnvironment& environment, uint64_t term,
               Record record)
    : settings_(settings),
      environment_(environment),
      term_(term),
      record_(std::move(record)),
      sessions_(settings.cluster, environment.clock, environment.channel, term),
      quarantine_(settings.cluster.failure_timeout),
      now_(environment.clock.now()),
      phase_began_(now_),
      last_long_stall_(now_),
      next_review_(now_),
      grace_end_(now_ + settings.cluster.startup_grace) {
  if (record_.formed()) return;
  record_.roster.clear();
  for (const NodeSettings& node : settings.nodes) record_.roster[node.id] = {};
}

void Leader::resume(Instant now) {
  now_ = now;
  const Duration long_stall = settings_.cluster.failure_timeout / 2;
  if (sessions_.excuse_stall(now) < long_stall) return;
  // The nodes may have dropped their connections to look for another coordinator.
  last_long_stall_ = now;
  grace_end_ = std::max(grace_end_, now + long_stall);
}

void Leader::on_message(ConnectionId connection, const control::NodeMessage& message) {
  if (message.node() == 0 || message.node() > kMaxNodeId) {
    return environment_.channel.close(connection);
  }
  if (message.has_hello()) return on_hello(connection, message);
  Session* session = sessions_.on_message(connection, message);
  if (session == nullptr) return;

  const bool runs_epochs = epochs_ && is_member(session->node);
  if (message.has_want() && runs_epochs) {
    epochs_->on_want(session->node, message.want(), now_);
  } else if (message.has_vote() && runs_epochs) {
    epochs_->on_vote(session->node, message.vote(), now_);
  } else if (message.has_pong()) {
    on_pong(*session);
  } else if (message.has_frozen() && ViewNumber{message.frozen().view()} == record_.view) {
    session->frozen = message.frozen();
    next_review_ = now_;
  } else if (message.has_ready()) {
    on_ready(*session, message.ready());
  }
}

void Leader::on_hello(ConnectionId connection, const control::NodeMessage& message) {
  Session* session = sessions_.on_hello(connection, message);
  if (session == nullptr) return;
  check_identity(*session);
  if (must_resign_ || session->farewell) return;
  if (prompt(*session)) resend_.start(now_);
}

void Leader::on_pong(Session& session) {
  const control::Pong& pong = session.pong;
  if (pong.leaving() && !is_member(session.node)) return sessions_.dismiss(session);
  if (epochs_ && is_member(session.node)) epochs_->on_pong(session.node, pong, now_);
  const bool view_is_young = now_ - phase_began_ < settings_.cluster.heartbeat;
  if (pong.leaving() || pong.unreachable_size() > 0 || view_is_young) next_review_ = now_;
}

void Leader::on_closed(ConnectionId connection) {
  sessions_.on_closed(connection);
  absorb_losses();
}

// Runs as soon as a member's session ends, before a new process can be mistaken for it.
void Leader::absorb_losses() {
  for (const auto& [node, cause] : sessions_.take_losses()) {
    next_review_ = now_;
    if (!is_member(node)) continue;
    log_warning("lost node {}: {}", raw(node), cause);
    if (phase_ != Phase::kFreezing) freeze("a member is gone");
  }
}

void Leader::tick() {
  sessions_.tick(now_);
  absorb_losses();
  if (phase_ == Phase::kAwaitingLeases && now_ >= leases_end_) start();
  if (epochs_) {
    epochs_->tick(now_);
    if (epochs_->drained() || now_ >= drain_end_) freeze({});
  }
  if (resend_.fires(now_)) prompt_all();
  if (now_ < next_review_) return;

  next_review_ = now_ + settings_.cluster.heartbeat;
  if (phase_ == Phase::kFreezing) {
    try_to_decide();
  } else if (phase_ == Phase::kInstalling) {
    watch_installs();
  } else if (phase_ == Phase::kRunning) {
    supervise();
  }
  if (!must_resign_) absorb_losses();
}

Instant Leader::due() const {
  return std::min({sessions_.due(), resend_.due(), next_review_, drain_end_,
                   phase_ == Phase::kAwaitingLeases ? leases_end_ : kNever,
                   epochs_ ? epochs_->due() : kNever});
}

void Leader::enter(Phase phase) {
  phase_ = phase;
  phase_began_ = next_review_ = now_;
  resend_.start(now_);
  prompt_all();
}

void Leader::prompt_all() {
  bool owed = false;
  for (const NodeId node : sessions_.live()) owed = prompt(*sessions_.find(node)) || owed;
  if (!owed) resend_.stop();
}

// Sends the node what it has not answered yet, if there is anything.
bool Leader::prompt(Session& session) {
  // Freezing outsiders early silences a deposed primary, and keeps slow ones out of a failover.
  if (phase_ == Phase::kFreezing || !is_member(session.node)) {
    if (is_frozen(session)) return false;
    control::CoordinatorMessage message;
    message.mutable_freeze()->set_view(raw(record_.view));
    sessions_.send(session.node, message);
    return true;
  }
  if (phase_ == Phase::kInstalling && !start_.start().cards().contains(raw(session.node))) {
    sessions_.send(session.node, install_);
    return true;
  }
  if (phase_ == Phase::kRunning && ViewNumber{session.pong.view()} != record_.view) {
    start_.mutable_start()->set_ceiling(raw(record_.ceiling));
    sessions_.send(session.node, start_);
    sessions_.ping(session);
    return true;
  }
  return false;
}

bool Leader::is_frozen(const Session& session) const {
  return session.frozen && ViewNumber{session.frozen->view()} == record_.view;
}

bool Leader::is_stalled(const Session& session, Duration patience) const {
  return now_ - std::max({phase_began_, last_long_stall_, session.progressed}) > patience;
}

bool Leader::save(Record record) {
  if (must_resign_) return false;
  if (const Result<void> saved = environment_.store.save(term_, encode(record)); !saved.ok()) {
    log_error("cannot record a change to the cluster: {}", saved.error().message);
    must_resign_ = true;
    return false;
  }
  record_ = std::move(record);
  return true;
}

Result<void> Leader::save_wish(Record record) {
  if (!record_.formed()) {
    return Error{ErrorCode::kUnavailable,
                 "the cluster has not formed yet; first start every node in its configuration"};
  }
  if (!save(std::move(record))) {
    return Error{ErrorCode::kUnavailable,
                 "the coordinator could not record the change; see its log, and try again"};
  }
  next_review_ = now_;
  return {};
}

Result<void> Leader::add_node(NodeId node) {
  const bool configured = std::ranges::count(settings_.nodes, node, &NodeSettings::id) != 0;
  if (!configured && !record_.roster.contains(node) && sessions_.find(node) == nullptr) {
    return Error{ErrorCode::kUnavailable,
                 fmt::format("node {} has not reported to the coordinator; start it, then add it",
                             raw(node))};
  }
  Record record = record_;
  record.roster[node].removing = false;
  TACTUS_TRY(save_wish(std::move(record)));
  log_info("adding node {}", raw(node));
  return {};
}

Result<void> Leader::remove_node(NodeId node) {
  if (!record_.roster.contains(node)) {
    return Error{ErrorCode::kInvalidArgument,
                 fmt::format("node {} is not in this cluster; `tactus status` lists those that are",
                             raw(node))};
  }
  Record record = record_;
  record.roster[node].removing = true;
  const auto staying = std::ranges::count_if(
      record.roster, [](const auto& entry) { return !entry.second.removing; });
  if (std::cmp_less(staying, settings_.cluster.replicas)) {
    return Error{
        ErrorCode::kInvalidArgument,
        fmt::format("removing node {} would leave fewer nodes ({}) than each partition has "
                    "copies ({}); add a node or lower `replicas` first",
                    raw(node), staying, settings_.cluster.replicas)};
  }
  if (!is_member(node)) record.roster.erase(node);  // It holds no copy that counts.
  TACTUS_TRY(save_wish(std::move(record)));
  log_info("removing node {}", raw(node));
  Session* session = sessions_.find(node);
  if (session != nullptr && !is_member(node)) sessions_.dismiss(*session);
  return {};
}

}  // namespace tactus::coordination
