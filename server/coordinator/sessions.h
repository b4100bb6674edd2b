// Which node processes are alive: their connections, heartbeats and clocks.
#pragma once

#include <deque>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "common/settings.h"
#include "server/control/node_channel.h"
#include "server/coordinator/clock_sync.h"
#include "server/coordinator/record.h"
#include "tactus/control/control.pb.h"

namespace tactus::coordination {

// One process of a node, from its Hello until it is taken for dead.
struct Session {
  NodeId node{};
  uint64_t incarnation = 0;
  ConnectionId connection{};
  control::Hello hello;

  Instant heard{};
  Instant progressed{};       // When Pong.progress last changed.
  std::deque<Instant> pings;  // When the last few were sent.
  control::Pong pong;         // The latest.
  ClockSync clock;

  std::optional<control::Frozen> frozen;  // The latest.
  ViewNumber rebuilt_in{};                // The last view in which it finished its rebuilds.

  // Set once it has been refused or dismissed. It then counts as gone, and is told so until it is.
  std::optional<control::CoordinatorMessage> farewell;
};

class Sessions {
 public:
  struct Loss {
    NodeId node;
    std::string cause;
  };

  Sessions(const ClusterSettings& settings, const Clock& clock, NodeChannel& channel,
           uint64_t term);

  // A second process for a node is refused if the first proves to be alive, and otherwise takes its
  // place. Returns the session, unless the process has to wait for that.
  Session* on_hello(ConnectionId connection, const control::NodeMessage& message);

  // The live session that sent `message`, or null. Takes note of its Pong.
  Session* on_message(ConnectionId connection, const control::NodeMessage& message);

  void on_closed(ConnectionId connection);
  void close_all();

  // Sends heartbeats and ends silent sessions. Call it after receiving, and at least when due.
  void tick(Instant now);
  Instant due() const { return next_heartbeat_; }

  // Call before receiving. Returns how long the coordinator itself has just failed to run, and
  // holds that against no node.
  Duration excuse_stall(Instant now);

  // The nodes whose sessions have ended since the last call.
  std::vector<Loss> take_losses();

  Session* find(NodeId node);  // Null unless live.
  Nodes live() const;

  void send(NodeId node, control::CoordinatorMessage& message);  // Dropped unless live.
  void ping(Session& session);
  void ask_for_sizes(bool wanted) { wants_sizes_ = wanted; }  // In each Ping from now on.
  void refuse(Session& session, const std::string& reason);
  void dismiss(Session& session);

 private:
  // A second process that claims a live node's id.
  struct Rival {
    Session session;
    Instant since;
  };

  void deliver(const Session& session, control::CoordinatorMessage& message);
  void on_pong(Session& session, const control::Pong& pong);
  void refuse_rival(const Session& incumbent, Instant proven_alive);
  void say_farewell(Session& session, control::CoordinatorMessage message, std::string cause);
  void end(NodeId node, std::string cause);
  Session& admit(Session session);

  const ClusterSettings& settings_;
  const Clock& clock_;
  NodeChannel& channel_;
  const uint64_t term_;
  std::map<NodeId, Session> sessions_;
  std::map<NodeId, Rival> rivals_;
  std::vector<Loss> losses_;
  Instant next_heartbeat_;
  Instant last_ran_;
  bool wants_sizes_ = false;
};

}  // namespace tactus::coordination
