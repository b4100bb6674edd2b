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
  Status status{report.healthy(), report.problem(), report.view(), Epoch{report.committed_epoch()}};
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

}  // namespace

struct Machine::Life {
  DriftingClock clock;
  std::unique_ptr<Storage> storage;
  std::unique_ptr<Arena> arena;
  std::unique_ptr<Fabric> fabric;
  std::unique_ptr<CoordinatorLink> link;
  std::unique_ptr<Node> node;
};

Machine::Machine(NodeId node, uint64_t seed)
    : id(node), disk(seed), process{fmt::format("node {}", raw(node))} {}
Machine::~Machine() = default;

Node* Machine::node() const { return life ? life->node.get() : nullptr; }

// Where a coordinator runs.
struct Cluster::Seat {
  struct Life {
    DriftingClock clock;
    std::unique_ptr<NodeChannel> channel;
    std::unique_ptr<MetadataStore> store;
    std::optional<Coordinator> coordinator;
  };

  Coordinator* reachable() { return life && !process.paused ? &*life->coordinator : nullptr; }

  Process process;
  std::unique_ptr<Life> life;
};

Cluster::Cluster(World& world, const Shape& shape)
    : world_(world),
      shape_(shape),
      memory_limit_(shape.cluster.memory_limit),
      network_(world, world.random(), shape.network),
      control_(world, world.random().next(), shape.coordinators),
      metadata_(world, world.random().next()) {
  workload::add_procedures(library_);
  control_.set_faults(shape.control);
  world.add(wires_, network_);
  world.set_alarm([this] { return control_.next_event(); });
  for (unsigned index = 0; index < shape.coordinators; ++index) {
    seats_.push_back(std::make_unique<Seat>(Process{fmt::format("coordinator {}", index)}));
  }
  for (unsigned node = 1; node <= shape.nodes + 1; ++node) {
    Machine& machine = machines_.emplace_back(static_cast<NodeId>(node), world.random().next());
    machine.process.after_step = [this, &machine] { supervise(machine); };
  }
}

Cluster::~Cluster() = default;

bool Cluster::strikes(Rarity rarity) {
  return world_.random().chance(shape_.chaos_rates.at(static_cast<size_t>(rarity)));
}

NodeSettings Cluster::settings_of(NodeId node) const {
  return {.id = node,
          .address = fmt::format("node-{}:7450", raw(node)),
          .data_dir = fmt::format("node-{}", raw(node))};
}

void Cluster::start(Machine& machine) {
  if (machine.life) return;
  Random& random = world_.random();
  world_.note("{} starts", machine.process.name);
  Result<std::unique_ptr<Storage>> storage = Storage::open(machine.disk, machine.id, random.next());
  if (!storage.ok()) {
    if (storage.error().code != ErrorCode::kCorrupt || !machine.disk_is_damaged) {
      throw Violation(machine.process.name + " cannot start: " + storage.error().message);
    }
    set_aside_damaged_disk(machine);
    return start(machine);
  }
  machine.life = std::make_unique<Machine::Life>(DriftingClock(world_, random));
  Machine::Life& life = *machine.life;
  life.storage = std::move(storage).value();
  life.arena = Arena::create({.limit_bytes = memory_limit_}).value();
  life.fabric = network_.attach({life.arena->base(), life.arena->size()});
  life.link = control_.make_link(machine.id);
  life.node = std::make_unique<Node>(
      shape_.cluster, settings_of(machine.id),
      NodeEnvironment{life.clock, *life.arena, *life.fabric, *life.link, *life.storage, library_,
                      random.next(), raw(machine.id), this});
  machine.process.clock = &life.clock;
  for (Actor* actor : life.node->actors()) world_.add(machine.process, *actor);
}

void Cluster::crash(Machine& machine) {
  if (!machine.life) return;
  world_.note("{} is gone", machine.process.name);
  add_to(past_counters_, machine.node()->counters());
  world_.remove(machine.process);
  machine.life.reset();
  machine.process.paused = false;
  machine.disk.crash();
  machine.disk_is_failing = false;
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
  Seat& seat = *seats_.at(index);
  if (seat.life) return;
  world_.note("{} starts", seat.process.name);
  Settings settings{shape_.cluster};
  for (const auto& other : seats_) settings.coordinators.push_back({other->process.name});
  for (unsigned node = 1; node <= shape_.nodes; ++node) {
    settings.nodes.push_back(settings_of(static_cast<NodeId>(node)));
  }
  seat.life = std::make_unique<Seat::Life>(DriftingClock(world_, world_.random()));
  Seat::Life& life = *seat.life;
  life.channel = control_.make_channel(index);
  life.store = metadata_.open(index);
  life.coordinator.emplace(
      std::move(settings),
      CoordinatorEnvironment{life.clock, *life.channel, *life.store, world_.random().next()});
  seat.process.clock = &life.clock;
  seat.process.after_step = [&seat] {
    if (const std::optional<Error>& failure = seat.life->coordinator->failure()) {
      throw Violation(seat.process.name + " stopped: " + failure->message);
    }
  };
  world_.add(seat.process, *life.coordinator);
}

void Cluster::crash_coordinator(unsigned index) {
  Seat& seat = *seats_.at(index);
  if (!seat.life) return;
  world_.note("{} is gone", seat.process.name);
  world_.remove(seat.process);
  seat.life.reset();
  seat.process.paused = false;
}

Process& Cluster::coordinator_process(unsigned index) { return seats_.at(index)->process; }

Status Cluster::status() {
  Status latest;
  for (const auto& seat : seats_) {
    if (seat->reachable() == nullptr) continue;
    const v1::ClusterStatus report = seat->reachable()->status();
    if (report.leader() && report.view() >= latest.view) latest = status_of(report);
  }
  return latest;
}

void Cluster::add_node(NodeId node) {
  for (const auto& seat : seats_) {
    if (seat->reachable() != nullptr && seat->reachable()->add_node(raw(node)).ok()) return;
  }
}

void Cluster::remove_node(NodeId node) {
  for (const auto& seat : seats_) {
    if (seat->reachable() != nullptr && seat->reachable()->remove_node(raw(node)).ok()) return;
  }
}

void Cluster::raise_memory_limit() {
  if (std::exchange(memory_limit_, kAmpleMemory) == kAmpleMemory) return;
  world_.note("the nodes get more memory");
  for (Machine& machine : machines_) {
    if (!machine.life) continue;
    crash(machine);
    start(machine);
  }
}

Status Cluster::await_health() {
  const Instant deadline = world_.now() + std::chrono::seconds(60);
  for (Duration interval = std::chrono::microseconds(100);; interval += interval / 4) {
    const Status now = status();
    if (shape_.memory_is_scarce && now.problem.starts_with("no room")) raise_memory_limit();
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
    world_.run_until([] { return false; }, std::min(interval, shape_.cluster.failure_timeout));
    interval = std::min(interval, shape_.cluster.failure_timeout);
  }
}

NodeCounters Cluster::counters() const {
  NodeCounters sum = past_counters_;
  for (const Machine& machine : machines_) {
    if (machine.life) add_to(sum, machine.node()->counters());
  }
  return sum;
}

}  // namespace tactus::sim
