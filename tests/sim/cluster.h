// The shipped nodes and coordinators on simulated machines, and an operator's hands on them.
#pragma once

#include <deque>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "common/chaos.h"
#include "server/node/node.h"
#include "server/procedure/library.h"
#include "tests/coordinator/sim_control_network.h"
#include "tests/coordinator/sim_metadata.h"
#include "tests/durable/sim_disk.h"
#include "tests/sim/shape.h"

namespace tactus::sim {

// What the leading coordinator reports.
struct Status {
  bool healthy = false;
  std::string problem = "no coordinator leads";
  uint64_t view = 0;
  Epoch committed{};
  std::vector<NodeId> members;
  std::vector<std::vector<NodeId>> copies;  // By partition. The first is the primary, or nobody.
};

// Where a node runs.
struct Machine {
  struct Life;

  Machine(NodeId node, uint64_t seed);
  ~Machine();

  Node* node() const;  // Null while it is down.

  const NodeId id;
  SimDisk disk;
  Process process;
  std::unique_ptr<Life> life;
  // A node that stops by itself fails the run, unless it was given one of these reasons.
  bool disk_is_failing = false;
  bool disk_is_damaged = false;
  bool may_be_dismissed = false;
};

class Cluster final : private Chaos {
 public:
  // Starts nothing. It has one machine more than the shape has nodes.
  Cluster(World& world, const Shape& shape);
  ~Cluster() override;

  std::deque<Machine>& machines() { return machines_; }
  Machine& machine(NodeId node) { return machines_.at(raw(node) - 1); }

  // Each does nothing if it is already so.
  void start(Machine& machine);
  void crash(Machine& machine);
  void start_coordinator(unsigned index);
  void crash_coordinator(unsigned index);
  Process& coordinator_process(unsigned index);

  Status status();
  void add_node(NodeId node);
  void remove_node(NodeId node);

  // Restarts members that are down, and with more memory those that need it, until all serve and
  // every copy is there, or throws a Violation.
  Status await_health();

  Library& library() { return library_; }
  SimNetwork& network() { return network_; }
  SimControlNetwork& control() { return control_; }
  SimMetadata& metadata() { return metadata_; }
  // Of the nodes that are running and of those that were.
  NodeCounters counters() const;

 private:
  struct Seat;

  bool strikes(Rarity rarity) override;
  bool models_rtm() const override { return shape_.models_rtm; }

  void supervise(Machine& machine);
  void set_aside_damaged_disk(Machine& machine);
  void raise_memory_limit();
  NodeSettings settings_of(NodeId node) const;

  World& world_;
  const Shape& shape_;
  uint64_t memory_limit_;
  Library library_;
  Process wires_{"the network"};
  SimNetwork network_;
  SimControlNetwork control_;
  SimMetadata metadata_;
  std::vector<std::unique_ptr<Seat>> seats_;
  std::deque<Machine> machines_;
  NodeCounters past_counters_;
};

}  // namespace tactus::sim
