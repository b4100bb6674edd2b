// Which node processes are alive: their connections, heartbeats and clocks.
#pragma once

#include <deque>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "common/settings.h"
#include "server/coordinator/clock_sync.h"
#include "server/coordinator/cluster_record.h"
#include "server/coordinator/service/node_channel.h"
#include "tactus/control/control.pb.h"

namespace tactus::coordination {

// One process of a node, from its Hello until it is taken for dead.
struct NodeProcess {
  NodeId node{};
  uint64_t incarnation = 0;
  ConnectionId connection{};
  control::Hello hello;

  Instant heard{};
  Instant progressed{};       // When Pong.progress last changed.
  std::deque<Instant> pings;  // When the most recent Pings were sent.
  control::Pong pong;         // The latest.
  ClockSync clock;
  bool wants_disk_probes = false;  // Goes out with each Ping.

  std::optional<control::Frozen> frozen;  // The latest.
  ViewNumber rebuilt_in{};                // The last view in which it finished its rebuilds.

  // The Refuse or Dismiss that it was sent, if any. The process then no longer counts as live, and
  // gets this message in place of each Ping until it is gone.
  std::optional<control::CoordinatorMessage> final_message;

  bool has_frozen(ViewNumber view) const { return frozen && ViewNumber{frozen->view()} == view; }
  bool is_running(ViewNumber view) const { return ViewNumber{pong.view()} == view; }
};

// Keeps at most one process for each node id. A process is live from its Hello until its connection
// breaks, it misses heartbeats for `failure_timeout`, or it is refused or dismissed.
class NodeRegistry {
 public:
  struct Loss {
    NodeId node;
    std::string cause;
  };

  NodeRegistry(const ClusterSettings& settings, const Clock& clock, NodeChannel& channel,
               uint64_t term);

  // Registers the sender of a Hello, and returns its process. Returns null for a process that was
  // refused or dismissed, and for a second process with a live node's id. That one is refused if
  // the first answers a Ping, and can take its place once the first is lost.
  NodeProcess* on_hello(ConnectionId connection, const control::NodeMessage& message);

  // Returns the live process that sent `message`, or null, and notes that it was heard from.
  NodeProcess* on_message(ConnectionId connection, const control::NodeMessage& message);

  void set_term(uint64_t term) { term_ = term; }

  void on_closed(ConnectionId connection);
  void close_all();

  // Sends heartbeats and drops silent processes. Call it after receiving, and no later than due().
  void tick(Instant now);
  Instant due() const { return next_heartbeat_; }

  // Call this before receiving. If the coordinator itself has just been paused, it returns for how
  // long, and does not count that time as any node's silence.
  Duration discount_own_stall(Instant now);

  // The nodes whose processes have stopped being live since the last call.
  std::vector<Loss> take_losses();

  // The node's live process, or null.
  NodeProcess* find(NodeId node);
  const NodeProcess* find(NodeId node) const;

  Nodes live() const;
  Nodes leaving() const;  // The live nodes that have been told to stop.

  // The members of the recorded view that have not reported running it.
  Nodes not_started(const ClusterRecord& record) const;

  void send(NodeId node, control::CoordinatorMessage& message);  // Dropped unless live.
  void ping(NodeProcess& process);
  void ask_for_sizes(bool wanted) { wants_sizes_ = wanted; }  // In each Ping from now on.

  // A refused process exits with `reason` as its error, and a dismissed one exits cleanly.
  void refuse(NodeProcess& process, const std::string& reason);
  void dismiss(NodeProcess& process);
  void dismiss_leaving();

 private:
  // A second process that claims a live node's id.
  struct Duplicate {
    NodeProcess process;
    Instant since;
  };

  void deliver(const NodeProcess& process, control::CoordinatorMessage& message);
  void on_pong(NodeProcess& process, const control::Pong& pong);
  void refuse_duplicate(const NodeProcess& original, Instant proven_alive);
  void send_final(NodeProcess& process, control::CoordinatorMessage message, std::string cause);
  void end(NodeId node, std::string cause);
  NodeProcess& admit(NodeProcess process);

  const ClusterSettings& settings_;
  const Clock& clock_;
  NodeChannel& channel_;
  uint64_t term_;
  std::map<NodeId, NodeProcess> processes_;
  std::map<NodeId, Duplicate> duplicates_;
  std::vector<Loss> losses_;
  Instant next_heartbeat_;
  Instant last_ran_;
  bool wants_sizes_ = false;
};

}  // namespace tactus::coordination
