#include "tests/sim/cluster.h"

#include <algorithm>

#include "server/coordinator/coordinator.h"
#include "server/durable/storage.h"
#include "server/store/arena.h"
#include "tactus/v1/admin.pb.h"
#include "tests/sim/workload/procedures.h"

namespace tactus::sim {
namespace {

void add_to(NodeCounters& sum, const NodeCounters& more) {
  for (const auto counter :
       {&NodeCounters::commits, &NodeCounters::conflicts, &NodeCounters::epochs,
        &NodeCounters::messages, &NodeCounters::remote_ops, &NodeCounters::round_trips}) {
    sum.*counter += more.*counter;
  }
}

Status status_of(const v1::ClusterStatus& report) {
  Status status{report.healthy(), report.problem(), report.view()};
  status.serving = report.serving();
  for (const v1::NodeStatus& node : report.nodes()) {
    if (node.state() != "joining") status.members.push_back(static_cast<NodeId>(node.id()));
  }
  for (const v1::PartitionStatus& partition : report.partitions()) {
    std::vector<NodeId>& copies = status.copies.emplace_back();
    copies.push_back(static_cast<NodeId>(partition.primary()));
    for (const uint32_t backup : partition.backups()) copies.push_back(static_cast<NodeId>(backup));
  }
  return status;
}

// The fields that the client's dispatch reads.
ClusterStatus client_status_of(const v1::ClusterStatus& report) {
  ClusterStatus status{.cluster_id = report.cluster_id(),
                       .leader = report.leader(),
                       .serving = report.serving(),
                       .problem = report.problem(),
                       .view = report.view(),
                       .committed_epoch = report.committed_epoch()};
  for (const v1::NodeStatus& node : report.nodes()) {
    status.nodes.push_back(
        {.id = node.id(), .state = node.state(), .pid = node.pid(), .address = node.address()});
  }
  for (const v1::PartitionStatus& partition : report.partitions()) {
    status.partitions.push_back({partition.primary()});
  }
  return status;
}

}  // namespace

struct Machine::Daemon {
  DriftingClock clock;
  std::unique_ptr<Storage> storage;
  std::unique_ptr<Arena> arena;
  std::unique_ptr<Fabric> fabric;
  std::unique_ptr<CoordinatorLink> link;
  std::unique_ptr<Node> node;
};

Machine::Machine(NodeId node, uint64_t seed)
    : id(node),
      address(fmt::format("node-{}:7450", raw(node))),
      disk(seed),
      process{fmt::format("node {}", raw(node))} {}
Machine::~Machine() = default;

Node* Machine::node() const { return daemon ? daemon->node.get() : nullptr; }

struct Cluster::CoordinatorMachine {
  struct Daemon {
    DriftingClock clock;
    std::unique_ptr<NodeChannel> channel;
    std::unique_ptr<MetadataStore> store;
    std::optional<Coordinator> coordinator;
  };

  Coordinator* reachable() { return daemon && !process.paused ? &*daemon->coordinator : nullptr; }

  Process process;
  std::unique_ptr<Daemon> daemon;
};

Cluster::Cluster(World& world, const Shape& shape, Chaos& chaos)
    : world_(world),
      shape_(shape),
      chaos_(chaos),
      settings_(shape.cluster),
      network_(world, world.random(), shape.network),
      control_(world, world.random().next(), shape.coordinators),
      metadata_(world, world.random().next()) {
  workload::add_procedures(procedures_);
  control_.set_faults(shape.control);
  world.add(network_process_, network_);
  world.set_alarm([this] { return control_.next_event(); });
  for (unsigned index = 0; index < shape.coordinators; ++index) {
    coordinators_.push_back(
        std::make_unique<CoordinatorMachine>(Process{fmt::format("coordinator {}", index)}));
  }
  for (unsigned node = 1; node <= shape.nodes + 1; ++node) {
    Machine& machine = machines_.emplace_back(static_cast<NodeId>(node), world.random().next());
    machine.process.after_step = [this, &machine] { supervise(machine); };
  }
}

Cluster::~Cluster() = default;

NodeSettings Cluster::settings_of(NodeId node) const {
  return {.id = node,
          .address = machines_.at(raw(node) - 1).address,
          .data_dir = fmt::format("node-{}", raw(node)),
          .zone = zone_of(node)};
}

std::string Cluster::zone_of(NodeId node) const {
  return shape_.zones == 0 ? "" : fmt::format("zone-{}", raw(node) % shape_.zones);
}

void Cluster::start(Machine& machine) {
  if (machine.daemon) return;
  Random& random = world_.random();
  world_.note("{} starts", machine.process.name);
  Result<std::unique_ptr<Storage>> storage =
      Storage::open(machine.disk, machine.id, random.next(), &chaos_);
  if (!storage.ok()) {
    if (storage.error().code != ErrorCode::kCorrupt || !machine.disk_is_damaged) {
      throw Violation(machine.process.name + " cannot start: " + storage.error().message);
    }
    set_aside_damaged_disk(machine);
    return start(machine);
  }
  machine.daemon = std::make_unique<Machine::Daemon>(DriftingClock(world_, random));
  Machine::Daemon& daemon = *machine.daemon;
  daemon.storage = std::move(storage).value();
  daemon.arena =
      Arena::create({.limit_bytes = settings_.memory_limit,
                     .pinned_bytes = shape_.pinned_extra_bytes == 0
                                         ? 0
                                         : settings_.memory_limit + shape_.pinned_extra_bytes,
                     .span_bytes = shape_.span_bytes})
          .value();
  daemon.fabric = network_.attach({daemon.arena->base(), daemon.arena->size()});
  daemon.link = control_.make_link(machine.id);
  daemon.node = std::make_unique<Node>(
      settings_, settings_of(machine.id),
      NodeEnvironment{daemon.clock, *daemon.arena, *daemon.fabric, *daemon.link, *daemon.storage,
                      procedures_, random.next(), ++machine.pid, &chaos_});
  machine.process.clock = &daemon.clock;
  for (Actor* actor : daemon.node->actors()) world_.add(machine.process, *actor);
}

void Cluster::crash(Machine& machine) {
  if (!machine.daemon) return;
  world_.note("{} is gone", machine.process.name);
  add_to(past_counters_, machine.node()->counters());
  before_crash_(machine);
  world_.remove(machine.process);
  machine.daemon.reset();
  machine.process.paused = false;
  machine.disk.crash();
  machine.disk_is_failing = false;
}

void Cluster::stop_cleanly(Machine& machine) {
  if (!machine.daemon) return;
  if (const Result<void> noted = machine.node()->record_stop();
      !noted.ok() && !machine.disk_is_failing)
    throw Violation(machine.process.name + " cannot note its stop: " + noted.error().message);
  crash(machine);
}

void Cluster::set_aside_damaged_disk(Machine& machine) {
  machine.disk = SimDisk(world_.random().next());
  machine.disk_is_damaged = false;
}

void Cluster::supervise(Machine& machine) {
  if (!machine.disk.powered()) return crash(machine);
  const std::optional<Result<void>> exit = machine.node()->exit_status();
  if (!exit) return;
  const std::string report = fmt::format("{} stopped: {}", machine.process.name,
                                         exit->ok() ? "dismissed" : exit->error().message);
  world_.note("{}", report);
  if (!exit->ok() && exit->error().code == ErrorCode::kAborted) {
    ++nodes_ended_by_crashes_;
    return crash(machine);
  }
  const bool corrupt = !exit->ok() && exit->error().code == ErrorCode::kCorrupt;
  const bool disk_failed = !exit->ok() && exit->error().code == ErrorCode::kIo;
  if (corrupt       ? !machine.disk_is_damaged
      : disk_failed ? !machine.disk_is_failing
                    : !machine.may_be_dismissed) {
    throw Violation(report);
  }
  crash(machine);
  if (corrupt) set_aside_damaged_disk(machine);
}

void Cluster::start_coordinator(unsigned index) {
  CoordinatorMachine& host = *coordinators_.at(index);
  if (host.daemon) return;
  world_.note("{} starts", host.process.name);
  Settings settings{shape_.cluster};
  for (const auto& other : coordinators_) settings.coordinators.push_back({other->process.name});
  for (unsigned node = 1; node <= shape_.nodes; ++node) {
    settings.nodes.push_back(settings_of(static_cast<NodeId>(node)));
  }
  host.daemon =
      std::make_unique<CoordinatorMachine::Daemon>(DriftingClock(world_, world_.random()));
  CoordinatorMachine::Daemon& daemon = *host.daemon;
  daemon.channel = control_.make_channel(index);
  daemon.store = metadata_.open(index);
  daemon.coordinator.emplace(std::move(settings),
                             CoordinatorEnvironment{daemon.clock, *daemon.channel, *daemon.store,
                                                    world_.random().next(), &chaos_});
  host.process.clock = &daemon.clock;
  host.process.after_step = [&host] {
    if (const std::optional<Error>& failure = host.daemon->coordinator->failure()) {
      throw Violation(host.process.name + " stopped: " + failure->message);
    }
  };
  world_.add(host.process, *daemon.coordinator);
}

void Cluster::crash_coordinator(unsigned index) {
  CoordinatorMachine& host = *coordinators_.at(index);
  if (!host.daemon) return;
  world_.note("{} is gone", host.process.name);
  world_.remove(host.process);
  host.daemon.reset();
  host.process.paused = false;
}

Process& Cluster::coordinator_process(unsigned index) { return coordinators_.at(index)->process; }

Status Cluster::status() {
  Status latest;
  for (const auto& host : coordinators_) {
    if (host->reachable() == nullptr) continue;
    const v1::ClusterStatus report = host->reachable()->status();
    if (report.leader() && report.view() >= latest.view) latest = status_of(report);
  }
  return latest;
}

Result<ClusterStatus> Cluster::status_for_client() {
  const uint64_t first = world_.random().below(coordinators_.size());
  for (size_t tried = 0; tried < coordinators_.size(); ++tried) {
    Coordinator* const coordinator =
        coordinators_[(first + tried) % coordinators_.size()]->reachable();
    if (coordinator == nullptr) continue;
    if (const v1::ClusterStatus report = coordinator->status(); report.leader())
      return client_status_of(report);
  }
  return Error{ErrorCode::kUnavailable, "no coordinator leads"};
}

void Cluster::add_node(NodeId node) {
  for (const auto& host : coordinators_) {
    if (host->reachable() != nullptr && host->reachable()->add_node(raw(node)).ok()) return;
  }
}

void Cluster::remove_node(NodeId node) {
  for (const auto& host : coordinators_) {
    if (host->reachable() != nullptr && host->reachable()->remove_node(raw(node)).ok()) return;
  }
}

bool Cluster::enable_procedure(const std::string& name) {
  return std::ranges::any_of(coordinators_, [&](const auto& host) {
    if (host->reachable() == nullptr) return false;
    const Result<bool> in_force = host->reachable()->set_procedure_enabled(name, true);
    return in_force.ok() && *in_force;
  });
}

Result<std::vector<size_t>> Cluster::abandon_node(NodeId node) {
  Result<std::vector<size_t>> lost = Error{ErrorCode::kUnavailable, "no coordinator leads"};
  for (const auto& host : coordinators_) {
    if (host->reachable() != nullptr && !lost.ok())
      lost = host->reachable()->abandon_node(raw(node));
  }
  return lost;
}

void Cluster::lose_record() {
  world_.note("the coordinators' record is lost");
  metadata_.lose_everything();
  record_is_lost_ = true;
}

void Cluster::recover_record() {
  if (!record_is_lost_) throw Violation("the status asks for a recovery, but nothing was lost");
  for (const auto& host : coordinators_) {
    if (host->reachable() != nullptr && host->reachable()->recover(false).ok()) break;
  }
  // The spare node is not in the settings, so until now it was refused.
  if (machines_.back().pid != 0) start(machines_.back());
}

void Cluster::relax_settings() {
  const Duration usual_age = ClusterSettings{}.snapshot_max_age;
  if (settings_.memory_limit == kAmpleMemory && settings_.snapshot_max_age == usual_age) return;
  settings_.memory_limit = kAmpleMemory;
  settings_.snapshot_max_age = usual_age;
  world_.note("the nodes get ample memory and the usual snapshot_max_age");
  for (Machine& machine : machines_) {
    if (!machine.daemon) continue;
    crash(machine);
    start(machine);
  }
}

Status Cluster::await_health() {
  const Instant deadline = world_.now() + std::chrono::seconds(60);
  for (Duration interval = std::chrono::microseconds(100);; interval += interval / 4) {
    const Status now = status();
    if (shape_.memory_is_scarce && now.problem.starts_with("no room")) relax_settings();
    if (now.problem.find("run 'tactus recover --config FILE'") != std::string::npos)
      recover_record();
    bool all_serve = true;
    for (const NodeId member : now.members) {
      start(machine(member));
      all_serve &= machine(member).node()->serving();
    }
    if (now.healthy && all_serve) return now;
    if (world_.now() > deadline) {
      throw Violation("the cluster does not become healthy: " +
                      (now.healthy ? "a member does not serve" : now.problem));
    }
    world_.run_for(std::min(interval, shape_.cluster.failure_timeout));
    interval = std::min(interval, shape_.cluster.failure_timeout);
  }
}

NodeCounters Cluster::counters() const {
  NodeCounters sum = past_counters_;
  for (const Machine& machine : machines_) {
    if (machine.daemon) add_to(sum, machine.node()->counters());
  }
  return sum;
}

}  // namespace tactus::sim
