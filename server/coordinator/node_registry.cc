#include "server/coordinator/node_registry.h"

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

NodeRegistry::NodeRegistry(const ClusterSettings& settings, const Clock& clock,
                           NodeChannel& channel, uint64_t term)
    : settings_(settings),
      clock_(clock),
      channel_(channel),
      term_(term),
      next_heartbeat_(clock.now()),
      last_ran_(next_heartbeat_) {}

NodeProcess* NodeRegistry::on_hello(ConnectionId connection, const control::NodeMessage& message) {
  const auto node = static_cast<NodeId>(message.node());
  NodeProcess newcomer{.node = node,
                       .incarnation = message.incarnation(),
                       .connection = connection,
                       .hello = message.hello()};
  const auto found = processes_.find(node);
  if (found == processes_.end()) return &admit(std::move(newcomer));

  NodeProcess& known = found->second;
  if (known.incarnation == newcomer.incarnation) {
    // A repeated Hello does not count as a heartbeat: a node that cannot hear the coordinator
    // repeats it for ever.
    known.connection = std::max(known.connection, connection);
    ping(known);
    return known.final_message ? nullptr : &known;
  }
  if (known.final_message) return &admit(std::move(newcomer));

  const auto duplicate = duplicates_.find(node);
  if (duplicate != duplicates_.end() &&
      duplicate->second.process.incarnation == newcomer.incarnation) {
    duplicate->second.process.connection = connection;
  } else {
    duplicates_.insert_or_assign(node, Duplicate{std::move(newcomer), clock_.now()});
  }
  ping(known);
  return nullptr;
}

NodeProcess& NodeRegistry::admit(NodeProcess process) {
  const NodeId node = process.node;
  NodeProcess& admitted = processes_.insert_or_assign(node, std::move(process)).first->second;
  admitted.heard = admitted.progressed = clock_.now();
  ping(admitted);
  return admitted;
}

NodeProcess* NodeRegistry::on_message(ConnectionId connection,
                                      const control::NodeMessage& message) {
  NodeProcess* process = find(static_cast<NodeId>(message.node()));
  if (process == nullptr || process->incarnation != message.incarnation()) return nullptr;
  process->connection = std::max(process->connection, connection);
  process->heard = clock_.now();
  if (message.has_pong()) on_pong(*process, message.pong());
  return process;
}

void NodeRegistry::on_pong(NodeProcess& process, const control::Pong& pong) {
  const Instant sent{Duration(pong.ping_sent_ns())};
  // Ignores a Pong that answers another coordinator's Ping, or that a later Pong has overtaken.
  if (std::ranges::find(process.pings, sent) == process.pings.end()) return;
  while (process.pings.front() < sent) process.pings.pop_front();

  process.clock.add_sample(sent, Instant(Duration(pong.node_ns())), process.heard);
  if (pong.progress() != process.pong.progress()) process.progressed = process.heard;
  if (pong.rebuilt()) process.rebuilt_in = std::max(process.rebuilt_in, ViewNumber{pong.view()});
  process.pong = pong;
  refuse_duplicate(process, sent);
}

void NodeRegistry::refuse_duplicate(const NodeProcess& original, Instant proven_alive) {
  const auto duplicate = duplicates_.find(original.node);
  if (duplicate == duplicates_.end() || proven_alive <= duplicate->second.since) return;
  control::CoordinatorMessage message;
  message.mutable_refuse()->set_reason(fmt::format(
      "node {} is already running, as process {} at {}; stop that one or give this one another id",
      raw(original.node), original.hello.pid(), quote(original.hello.client_address())));
  log_warning("refused a second process: {}", message.refuse().reason());
  deliver(duplicate->second.process, message);
  duplicates_.erase(duplicate);
}

void NodeRegistry::on_closed(ConnectionId connection) {
  std::erase_if(duplicates_,
                [&](const auto& entry) { return entry.second.process.connection == connection; });
  const auto found = std::ranges::find_if(
      processes_, [&](const auto& entry) { return entry.second.connection == connection; });
  if (found != processes_.end()) end(found->first, "its connection broke");
}

void NodeRegistry::close_all() {
  while (!processes_.empty()) end(processes_.begin()->first, "the term ended");
}

void NodeRegistry::end(NodeId node, std::string cause) {
  const auto found = processes_.find(node);
  if (!found->second.final_message) losses_.push_back({node, std::move(cause)});
  channel_.close(found->second.connection);
  processes_.erase(found);
  // A duplicate that is still running says Hello again when it finds its connection closed.
  if (const auto duplicate = duplicates_.find(node); duplicate != duplicates_.end()) {
    channel_.close(duplicate->second.process.connection);
    duplicates_.erase(duplicate);
  }
}

Duration NodeRegistry::discount_own_stall(Instant now) {
  const Duration stall = now - std::exchange(last_ran_, now) - settings_.heartbeat;
  if (stall <= settings_.heartbeat) return Duration::zero();
  for (auto& [node, process] : processes_) process.heard = std::min(now, process.heard + stall);
  return stall;
}

void NodeRegistry::tick(Instant now) {
  if (now < next_heartbeat_) return;
  next_heartbeat_ = now + settings_.heartbeat;
  Nodes silent;
  for (auto& [node, process] : processes_) {
    if (now - process.heard > settings_.failure_timeout) {
      silent.push_back(node);
    } else {
      ping(process);
    }
  }
  for (const NodeId node : silent) {
    end(node, fmt::format("it was silent for over {} ms",
                          settings_.failure_timeout / std::chrono::milliseconds(1)));
  }
}

std::vector<NodeRegistry::Loss> NodeRegistry::take_losses() { return std::exchange(losses_, {}); }

NodeProcess* NodeRegistry::find(NodeId node) {
  return const_cast<NodeProcess*>(std::as_const(*this).find(node));
}

const NodeProcess* NodeRegistry::find(NodeId node) const {
  const auto found = processes_.find(node);
  return found == processes_.end() || found->second.final_message ? nullptr : &found->second;
}

Nodes NodeRegistry::live() const {
  Nodes nodes;
  for (const auto& [node, process] : processes_) {
    if (!process.final_message) nodes.push_back(node);
  }
  return nodes;
}

Nodes NodeRegistry::leaving() const {
  Nodes nodes = live();
  std::erase_if(nodes, [&](NodeId node) { return !find(node)->pong.leaving(); });
  return nodes;
}

Nodes NodeRegistry::not_started(const ClusterRecord& record) const {
  Nodes nodes = record.members;
  std::erase_if(nodes, [&](NodeId node) {
    const NodeProcess* process = find(node);
    return process != nullptr && process->is_running(record.view);
  });
  return nodes;
}

void NodeRegistry::send(NodeId node, control::CoordinatorMessage& message) {
  if (const NodeProcess* process = find(node)) deliver(*process, message);
}

void NodeRegistry::deliver(const NodeProcess& process, control::CoordinatorMessage& message) {
  message.set_term(term_);
  message.set_incarnation(process.incarnation);
  channel_.send(process.connection, message);
}

void NodeRegistry::ping(NodeProcess& process) {
  if (process.final_message) return deliver(process, *process.final_message);
  if (process.pings.size() == kRememberedPings) process.pings.pop_front();
  process.pings.push_back(clock_.now());

  control::CoordinatorMessage message;
  message.mutable_ping()->set_sent_ns(nanoseconds_of(process.pings.back()));
  message.mutable_ping()->set_wants_sizes(wants_sizes_);
  message.mutable_ping()->set_wants_disk_probes(process.wants_disk_probes);
  if (const auto bound = process.clock.bound()) {
    describe(*bound, *message.mutable_ping()->mutable_clock());
  }
  deliver(process, message);
}

void NodeRegistry::refuse(NodeProcess& process, const std::string& reason) {
  log_warning("refused node {}: {}", raw(process.node), reason);
  control::CoordinatorMessage message;
  message.mutable_refuse()->set_reason(reason);
  send_final(process, std::move(message), "it was refused");
}

void NodeRegistry::dismiss(NodeProcess& process) {
  control::CoordinatorMessage message;
  message.mutable_dismiss();
  send_final(process, std::move(message), "it was dismissed");
}

void NodeRegistry::dismiss_leaving() {
  for (const NodeId node : leaving()) dismiss(*find(node));
}

void NodeRegistry::send_final(NodeProcess& process, control::CoordinatorMessage message,
                              std::string cause) {
  losses_.push_back({process.node, std::move(cause)});
  deliver(process, process.final_message.emplace(std::move(message)));
}

}  // namespace tactus::coordination
