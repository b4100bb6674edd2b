#include "server/coordinator/sessions.h"

#include <utility>

namespace tactus::coordination {
namespace {

constexpr size_t kRememberedPings = 64;

int64_t nanoseconds_of(Instant time) { return time.time_since_epoch().count(); }

void describe(const ClockBound& bound, control::ClockEstimate& estimate) {
  estimate.set_node_ns(nanoseconds_of(bound.node_time));
  estimate.set_offset_ns(bound.offset.count());
  estimate.set_drift_ppm(bound.drift_ppm);
  estimate.set_error_ns(bound.error.count());
  estimate.set_wander_ppm(bound.wander_ppm);
}

}  // namespace

Sessions::Sessions(const ClusterSettings& settings, const Clock& clock, NodeChannel& channel,
                   uint64_t term)
    : settings_(settings),
      clock_(clock),
      channel_(channel),
      term_(term),
      next_heartbeat_(clock.now()),
      last_ran_(next_heartbeat_) {}

Session* Sessions::on_hello(ConnectionId connection, const control::NodeMessage& message) {
  const auto node = static_cast<NodeId>(message.node());
  Session newcomer{.node = node,
                   .incarnation = message.incarnation(),
                   .connection = connection,
                   .hello = message.hello()};
  const auto found = sessions_.find(node);
  if (found == sessions_.end()) return &admit(std::move(newcomer));

  Session& known = found->second;
  if (known.incarnation == newcomer.incarnation) {
    // Not a sign of life: a node that cannot hear the coordinator says Hello for ever.
    known.connection = std::max(known.connection, connection);
    ping(known);
    return known.farewell ? nullptr : &known;
  }
  if (known.farewell) return &admit(std::move(newcomer));

  const auto rival = rivals_.find(node);
  if (rival != rivals_.end() && rival->second.session.incarnation == newcomer.incarnation) {
    rival->second.session.connection = connection;
  } else {
    rivals_.insert_or_assign(node, Rival{std::move(newcomer), clock_.now()});
  }
  ping(known);
  return nullptr;
}

Session& Sessions::admit(Session session) {
  const NodeId node = session.node;
  Session& admitted = sessions_.insert_or_assign(node, std::move(session)).first->second;
  admitted.heard = admitted.progressed = clock_.now();
  ping(admitted);
  return admitted;
}

Session* Sessions::on_message(ConnectionId connection, const control::NodeMessage& message) {
  Session* session = find(static_cast<NodeId>(message.node()));
  if (session == nullptr || session->incarnation != message.incarnation()) return nullptr;
  session->connection = std::max(session->connection, connection);
  session->heard = clock_.now();
  if (message.has_pong()) on_pong(*session, message.pong());
  return session;
}

void Sessions::on_pong(Session& session, const control::Pong& pong) {
  const Instant sent{Duration(pong.ping_sent_ns())};
  // It may answer another coordinator's Ping, or have been overtaken.
  if (std::ranges::find(session.pings, sent) == session.pings.end()) return;
  while (session.pings.front() < sent) session.pings.pop_front();

  session.clock.add_sample(sent, Instant(Duration(pong.node_ns())), session.heard);
  if (pong.progress() != session.pong.progress()) session.progressed = session.heard;
  if (pong.rebuilt()) session.rebuilt_in = std::max(session.rebuilt_in, ViewNumber{pong.view()});
  session.pong = pong;
  refuse_rival(session, sent);
}

void Sessions::refuse_rival(const Session& incumbent, Instant proven_alive) {
  const auto rival = rivals_.find(incumbent.node);
  if (rival == rivals_.end() || proven_alive <= rival->second.since) return;
  control::CoordinatorMessage message;
  message.mutable_refuse()->set_reason(fmt::format(
      "node {} is already running, as process {} at {}; stop that one or give this one another id",
      raw(incumbent.node), incumbent.hello.pid(), quote(incumbent.hello.client_address())));
  log_warning("refused a second process: {}", message.refuse().reason());
  deliver(rival->second.session, message);
  rivals_.erase(rival);
}

void Sessions::on_closed(ConnectionId connection) {
  std::erase_if(rivals_,
                [&](const auto& entry) { return entry.second.session.connection == connection; });
  const auto found = std::ranges::find_if(
      sessions_, [&](const auto& entry) { return entry.second.connection == connection; });
  if (found != sessions_.end()) end(found->first, "its connection broke");
}

void Sessions::close_all() {
  while (!sessions_.empty()) end(sessions_.begin()->first, "the term ended");
}

void Sessions::end(NodeId node, std::string cause) {
  const auto found = sessions_.find(node);
  if (!found->second.farewell) losses_.push_back({node, std::move(cause)});
  channel_.close(found->second.connection);
  sessions_.erase(found);
  // A rival that is still there says Hello again when it finds its connection closed.
  if (const auto rival = rivals_.find(node); rival != rivals_.end()) {
    channel_.close(rival->second.session.connection);
    rivals_.erase(rival);
  }
}

Duration Sessions::excuse_stall(Instant now) {
  const Duration stall = now - std::exchange(last_ran_, now) - settings_.heartbeat;
  if (stall <= settings_.heartbeat) return Duration::zero();
  for (auto& [node, session] : sessions_) session.heard = std::min(now, session.heard + stall);
  return stall;
}

void Sessions::tick(Instant now) {
  if (now < next_heartbeat_) return;
  next_heartbeat_ = now + settings_.heartbeat;
  Nodes silent;
  for (auto& [node, session] : sessions_) {
    if (now - session.heard > settings_.failure_timeout) {
      silent.push_back(node);
    } else {
      ping(session);
    }
  }
  for (const NodeId node : silent) {
    end(node, fmt::format("it was silent for over {} ms",
                          settings_.failure_timeout / std::chrono::milliseconds(1)));
  }
}

std::vector<Sessions::Loss> Sessions::take_losses() { return std::exchange(losses_, {}); }

Session* Sessions::find(NodeId node) {
  const auto found = sessions_.find(node);
  return found == sessions_.end() || found->second.farewell ? nullptr : &found->second;
}

Nodes Sessions::live() const {
  Nodes nodes;
  for (const auto& [node, session] : sessions_) {
    if (!session.farewell) nodes.push_back(node);
  }
  return nodes;
}

void Sessions::send(NodeId node, control::CoordinatorMessage& message) {
  if (const Session* session = find(node)) deliver(*session, message);
}

void Sessions::deliver(const Session& session, control::CoordinatorMessage& message) {
  message.set_term(term_);
  message.set_incarnation(session.incarnation);
  channel_.send(session.connection, message);
}

void Sessions::ping(Session& session) {
  if (session.farewell) return deliver(session, *session.farewell);
  if (session.pings.size() == kRememberedPings) session.pings.pop_front();
  session.pings.push_back(clock_.now());

  control::CoordinatorMessage message;
  message.mutable_ping()->set_sent_ns(nanoseconds_of(session.pings.back()));
  message.mutable_ping()->set_wants_sizes(wants_sizes_);
  if (const auto bound = session.clock.bound()) {
    describe(*bound, *message.mutable_ping()->mutable_clock());
  }
  deliver(session, message);
}

void Sessions::refuse(Session& session, const std::string& reason) {
  log_warning("refused node {}: {}", raw(session.node), reason);
  control::CoordinatorMessage message;
  message.mutable_refuse()->set_reason(reason);
  say_farewell(session, std::move(message), "it was refused");
}

void Sessions::dismiss(Session& session) {
  control::CoordinatorMessage message;
  message.mutable_dismiss();
  say_farewell(session, std::move(message), "it was dismissed");
}

void Sessions::say_farewell(Session& session, control::CoordinatorMessage message,
                            std::string cause) {
  losses_.push_back({session.node, std::move(cause)});
  deliver(session, session.farewell.emplace(std::move(message)));
}

}  // namespace tactus::coordination
