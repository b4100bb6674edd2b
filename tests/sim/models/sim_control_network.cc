#include "tests/sim/models/sim_control_network.h"

#include <algorithm>
#include <map>
#include <optional>
#include <set>
#include <vector>

#include "common/log.h"
#include "common/random.h"
#include "tactus/control/control.pb.h"

namespace tactus {
namespace {

constexpr Duration kRetryPause = std::chrono::milliseconds(50);

// One direction of a connection.
template <typename Message>
struct Pipe {
  std::multimap<Instant, Message> in_flight;
  Instant last_in_order{};
  Instant closes_at = kNever;  // When its receiver learns that the sender has gone.
  bool sender_gone = false;
  bool receiver_gone = false;

  Instant next_arrival() const { return in_flight.empty() ? kNever : in_flight.begin()->first; }

  Instant next_event_after(Instant now) const {
    const auto later = in_flight.upper_bound(now);
    return std::min(later == in_flight.end() ? kNever : later->first,
                    closes_at > now ? closes_at : kNever);
  }

  void pop(Message& message) {
    message = std::move(in_flight.begin()->second);
    in_flight.erase(in_flight.begin());
  }
};

struct Connection {
  NodeId node{};
  unsigned coordinator = 0;
  Pipe<control::NodeMessage> up;
  Pipe<control::CoordinatorMessage> down;
};

}  // namespace

struct SimControlNetwork::World {
  const Clock& clock;
  Random random;
  std::vector<bool> listening;
  ControlFaults faults;
  std::set<std::pair<NodeId, unsigned>> cuts;
  std::map<ConnectionId, Connection> connections;
  std::multiset<Instant> retries;
  uint64_t last_id = 0;
  uint64_t messages_sent = 0;

  bool is_cut(const Connection& connection) const {
    return cuts.contains({connection.node, connection.coordinator});
  }

  Duration delay_between(Duration least, Duration most) {
    return Duration(random.between(least.count(), most.count()));
  }

  template <typename Message>
  Instant arrival_in_order(Pipe<Message>& pipe, Duration extra = {}) {
    const Instant arrival = clock.now() + extra + delay_between(faults.min_delay, faults.max_delay);
    return pipe.last_in_order = std::max(pipe.last_in_order, arrival);
  }

  template <typename Message>
  void send(const Connection& connection, Pipe<Message>& pipe, const Message& message) {
    ++messages_sent;
    if (pipe.sender_gone || pipe.receiver_gone || is_cut(connection)) return;
    if (random.chance(faults.loss)) return;
    for (int copies = random.chance(faults.repeat) ? 2 : 1; copies > 0; --copies) {
      const bool slow =
          std::is_same_v<Message, control::NodeMessage> == (raw(connection.node) % 2 == 1);
      Instant arrival = arrival_in_order(pipe, slow ? faults.asymmetry : Duration::zero());
      if (random.chance(faults.reorder)) arrival += delay_between({}, faults.reorder_delay);
      pipe.in_flight.emplace(arrival, message);
    }
  }

  // Lets each end learn that the other has gone, unless the path is cut, and drops finished
  // connections.
  void settle() {
    for (auto& [id, connection] : connections) {
      if (is_cut(connection)) continue;
      const auto announce = [&](auto& pipe) {
        if (pipe.sender_gone && pipe.closes_at == kNever) pipe.closes_at = arrival_in_order(pipe);
      };
      announce(connection.up);
      announce(connection.down);
    }
    std::erase_if(connections, [](const auto& entry) {
      return entry.second.up.receiver_gone && entry.second.down.receiver_gone;
    });
  }
};

class SimControlNetwork::Link final : public CoordinatorLink {
 public:
  Link(World& world, NodeId node)
      : world_(world), node_(node), retry_(world.retries.insert(world.clock.now())) {}

  ~Link() override {
    reconnect();
    world_.retries.erase(retry_);
  }

  void send(const control::NodeMessage& message) override {
    if (connection_ != nullptr) world_.send(*connection_, connection_->up, message);
  }

  Event receive(control::CoordinatorMessage& message) override {
    const Instant now = world_.clock.now();
    if (connection_ == nullptr) return now >= *retry_ ? connect() : Event::kNothing;
    if (connection_->down.next_arrival() <= now) {
      connection_->down.pop(message);
      return Event::kMessage;
    }
    if (connection_->down.closes_at <= now) reconnect();
    return Event::kNothing;
  }

  void reconnect() override {
    if (connection_ == nullptr) return;
    connection_->up.sender_gone = connection_->down.receiver_gone = true;
    connection_ = nullptr;
    world_.settle();
    try_next_later();
  }

  void wait(Duration /*timeout*/) override {}
  void wake() override {}

 private:
  Event connect() {
    if (!world_.listening[target_] || world_.cuts.contains({node_, target_})) {
      try_next_later();
      return Event::kNothing;
    }
    connection_ = &world_.connections[ConnectionId{++world_.last_id}];
    connection_->node = node_;
    connection_->coordinator = target_;
    return Event::kConnected;
  }

  void try_next_later() {
    target_ = (target_ + 1) % world_.listening.size();
    const Duration pause = target_ == 0 ? kRetryPause : std::chrono::milliseconds(1);
    world_.retries.erase(retry_);
    retry_ = world_.retries.insert(world_.clock.now() + pause);
  }

  World& world_;
  NodeId node_;
  unsigned target_ = 0;
  Connection* connection_ = nullptr;
  std::multiset<Instant>::iterator retry_;
};

class SimControlNetwork::Channel final : public NodeChannel {
 public:
  Channel(World& world, unsigned coordinator) : world_(world), coordinator_(coordinator) {
    TACTUS_CHECK(!world_.listening.at(coordinator));
    world_.listening[coordinator] = true;
  }

  ~Channel() override {
    world_.listening[coordinator_] = false;
    for (auto& [id, connection] : world_.connections) {
      if (is_mine(connection)) hang_up(connection);
    }
    world_.settle();
  }

  Event receive(ConnectionId& id, control::NodeMessage& message) override {
    Connection* first = nullptr;
    Instant earliest = world_.clock.now() + Duration(1);
    for (auto& [candidate, connection] : world_.connections) {
      const Instant at = std::min(connection.up.next_arrival(), connection.up.closes_at);
      if (!is_mine(connection) || at >= earliest) continue;
      id = candidate;
      first = &connection;
      earliest = at;
    }
    if (first == nullptr) return Event::kNothing;
    if (first->up.next_arrival() == earliest) {
      first->up.pop(message);
      return Event::kMessage;
    }
    close(id);
    return Event::kClosed;
  }

  void send(ConnectionId id, const control::CoordinatorMessage& message) override {
    if (Connection* connection = find(id)) world_.send(*connection, connection->down, message);
  }

  void close(ConnectionId id) override {
    if (Connection* connection = find(id)) hang_up(*connection);
    world_.settle();
  }

  void wait(Duration /*timeout*/) override {}
  void wake() override {}

 private:
  bool is_mine(const Connection& connection) const {
    return connection.coordinator == coordinator_ && !connection.up.receiver_gone;
  }

  static void hang_up(Connection& connection) {
    connection.down.sender_gone = connection.up.receiver_gone = true;
  }

  Connection* find(ConnectionId id) {
    const auto found = world_.connections.find(id);
    return found != world_.connections.end() && is_mine(found->second) ? &found->second : nullptr;
  }

  World& world_;
  unsigned coordinator_;
};

SimControlNetwork::SimControlNetwork(const Clock& clock, uint64_t seed, unsigned coordinators)
    : world_(new World{clock, Random(seed), std::vector<bool>(coordinators)}) {}

SimControlNetwork::~SimControlNetwork() = default;

std::unique_ptr<CoordinatorLink> SimControlNetwork::make_link(NodeId node) {
  return std::make_unique<Link>(*world_, node);
}

std::unique_ptr<NodeChannel> SimControlNetwork::make_channel(unsigned coordinator) {
  return std::make_unique<Channel>(*world_, coordinator);
}

void SimControlNetwork::set_faults(const ControlFaults& faults) { world_->faults = faults; }

void SimControlNetwork::set_cut(NodeId node, unsigned coordinator, bool cut) {
  if (cut) {
    world_->cuts.emplace(node, coordinator);
  } else {
    world_->cuts.erase({node, coordinator});
  }
  world_->settle();
}

void SimControlNetwork::set_cut(NodeId node, bool cut) {
  for (unsigned coordinator = 0; coordinator < world_->listening.size(); ++coordinator) {
    set_cut(node, coordinator, cut);
  }
}

void SimControlNetwork::mend_all() {
  world_->cuts.clear();
  world_->settle();
}

void SimControlNetwork::break_connection(NodeId node) {
  for (auto& [id, connection] : world_->connections) {
    if (connection.node == node) connection.up.sender_gone = connection.down.sender_gone = true;
  }
  world_->settle();
}

uint64_t SimControlNetwork::messages_sent() const { return world_->messages_sent; }

Instant SimControlNetwork::next_event() const {
  const Instant now = world_->clock.now();
  const auto retry = world_->retries.upper_bound(now);
  Instant next = retry == world_->retries.end() ? kNever : *retry;
  for (const auto& [id, connection] : world_->connections) {
    if (!connection.up.receiver_gone) next = std::min(next, connection.up.next_event_after(now));
    if (!connection.down.receiver_gone) {
      next = std::min(next, connection.down.next_event_after(now));
    }
  }
  return next;
}

}  // namespace tactus
