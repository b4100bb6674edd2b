// The shipped nodes and coordinators on simulated machines, and what an operator can do to them.
#pragma once

#include <deque>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "common/chaos.h"
#include "server/node/node.h"
#include "server/procedure/procedure_registry.h"
#include "tactus/cluster_status.h"
#include "tests/sim/models/sim_control_network.h"
#include "tests/sim/models/sim_disk.h"
#include "tests/sim/models/sim_metadata.h"
#include "tests/sim/shape.h"

namespace tactus::sim {

// What the leading coordinator reports.
struct Status {
  bool healthy = false;
  std::string problem = "no coordinator leads";
  uint64_t view = 0;
  std::vector<NodeId> members;
  std::vector<std::vector<NodeId>> copies;  // By partition. The first is the primary, or nobody.
  bool serving = false;
};

// Where a node runs.
struct Machine {
  struct Daemon;  // One run of the node, from its start to its crash.

  Machine(NodeId node, uint64_t seed);
  ~Machine();

  Node* node() const;  // Null while it is down.

  const NodeId id;
  const std::string address;  // For clients.
  SimDisk disk;
  Process process;
  std::unique_ptr<Daemon> daemon;
  uint32_t pid = 0;  // Differs for each start.
  // A node that stops by itself fails the run, unless it was given one of these reasons.
  bool disk_is_failing = false;
  bool disk_is_damaged = false;
  bool may_be_dismissed = false;
};

class Cluster {
 public:
  // Starts nothing. It has one machine more than the shape has nodes.
  Cluster(World& world, const Shape& shape, Chaos& chaos);
  ~Cluster();

  std::deque<Machine>& machines() { return machines_; }
  Machine& machine(NodeId node) { return machines_.at(raw(node) - 1); }

  // Starting what runs, or crashing what is down, does nothing.
  void start(Machine& machine);
  void crash(Machine& machine);
  void stop_cleanly(Machine& machine);  // As SIGINT does.
  void start_coordinator(unsigned index);
  void crash_coordinator(unsigned index);
  Process& coordinator_process(unsigned index);

  // `listener` is called just before any node is destroyed.
  void before_crash(std::function<void(const Machine&)> listener) {
    before_crash_ = std::move(listener);
  }

  Status status();
  // The answer of any coordinator that believes that it leads, as a client may get it.
  Result<ClusterStatus> status_for_client();
  void add_node(NodeId node);
  void remove_node(NodeId node);

  Result<std::vector<size_t>> abandon_node(NodeId node);

  // Deletes the coordinators' record. None may be running. await_health() then does as the status
  // advises, and runs `tactus recover`.
  void lose_record();

  std::string zone_of(NodeId node) const;

  // Restarts members that are down, and with more memory those that need it, until all serve and
  // every copy is there, or throws a Violation.
  Status await_health();

  // Restarts the running nodes with ample memory and the usual snapshot_max_age, unless they have
  // both already.
  void relax_settings();

  // Returns whether every running node has heard of it.
  bool enable_procedure(const std::string& name);
  unsigned nodes_ended_by_crashes() const { return nodes_ended_by_crashes_; }

  ProcedureRegistry& procedures() { return procedures_; }
  SimNetwork& network() { return network_; }
  SimControlNetwork& control() { return control_; }
  SimMetadata& metadata() { return metadata_; }
  // Of the nodes that are running and of those that were.
  NodeCounters counters() const;

 private:
  struct CoordinatorMachine;

  void supervise(Machine& machine);
  void recover_record();
  void set_aside_damaged_disk(Machine& machine);
  NodeSettings settings_of(NodeId node) const;

  World& world_;
  const Shape& shape_;
  Chaos& chaos_;
  ClusterSettings settings_;
  ProcedureRegistry procedures_;
  Process network_process_{"the network"};
  SimNetwork network_;
  SimControlNetwork control_;
  SimMetadata metadata_;
  std::vector<std::unique_ptr<CoordinatorMachine>> coordinators_;
  std::deque<Machine> machines_;
  unsigned nodes_ended_by_crashes_ = 0;
  NodeCounters past_counters_;
  bool record_is_lost_ = false;
  std::function<void(const Machine&)> before_crash_;
};

}  // namespace tactus::sim
