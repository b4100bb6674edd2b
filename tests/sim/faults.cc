#include "tests/sim/faults.h"

#include <algorithm>
#include <utility>

#include "tests/sim/chaos_points.h"

namespace tactus::sim {

using namespace std::chrono_literals;

void Faults::run() {
  transactions_per_fault_ = shape_.clients.transactions / (shape_.faults + 1);
  members_ = cluster_.status().members;
  for (unsigned fault = 0; fault < shape_.faults; ++fault) {
    if (random_.chance(0.5) && inject_at_change_of_state()) continue;
    while (!repairs_.empty() && random_.chance(0.65)) {
      let_time_pass();
      repair_one();
    }
    if (fault > 0 && random_.chance(0.3)) let_time_pass();
    inject_at_random_moment();
  }
  while (!repairs_.empty()) {
    let_time_pass();
    repair_one();
  }
  sessions_.allow(transactions_per_fault_);
}

void Faults::let_time_pass() {
  const Duration timeout = shape_.cluster.failure_timeout;
  if (random_.chance(0.5)) return world_.run_steps(random_.below(300), timeout);
  world_.run_for(any_scale(random_, timeout / 4, 4 * timeout));
  // The sessions have probably used up their transactions meanwhile.
  if (sessions_.allowed() == 0) sessions_.allow(std::min(shape_.clients.sessions, 8U));
  world_.run_steps(random_.below(200), shape_.cluster.heartbeat);
}

void Faults::repair_one() {
  std::swap(repairs_.back(), repairs_[random_.below(repairs_.size())]);
  const std::function<void()> repair = std::move(repairs_.back());
  repairs_.pop_back();
  repair();
}

void Faults::inject_at_random_moment() {
  sessions_.allow(transactions_per_fault_);
  // Without this wait it follows the last fault or repair closely, and so falls within a recovery.
  if (repairs_.empty() && random_.chance(0.6)) {
    const uint64_t left = random_.below(sessions_.allowed() + 1);
    world_.run_until([&] { return sessions_.allowed() <= left; }, shape_.cluster.startup_grace);
  }
  world_.run_steps(random_.below(pick(random_, {10U, 100U, 400U})), shape_.cluster.heartbeat);
  if (random_.chance(0.06)) return call_poison();
  const auto fault = pick(random_, {&Faults::crash_node,         &Faults::crash_node,
                                    &Faults::crash_node,         &Faults::crash_everything,
                                    &Faults::fail_disk,          &Faults::fail_disk,
                                    &Faults::pause_node,         &Faults::leave,
                                    &Faults::crash_coordinator,  &Faults::pause_coordinator,
                                    &Faults::depose_coordinator, &Faults::cut_link,
                                    &Faults::isolate_node,       &Faults::disturb_control,
                                    &Faults::change_members,     &Faults::destroy_disk,
                                    &Faults::slow_disk,          &Faults::slow_disk,
                                    &Faults::slow_all_disks,     &Faults::crash_in_a_loop,
                                    &Faults::lose_zone,          &Faults::stop_and_start,
                                    &Faults::lose_record});
  (this->*fault)();
}

bool Faults::inject_at_change_of_state() {
  sessions_.allow(transactions_per_fault_);
  chaos_.aim();
  // Most changes follow from a fault or from its repair, so both happen while the chaos watches.
  const Duration timeout = shape_.cluster.failure_timeout;
  const auto has_moment = [&] { return chaos_.has_moment(); };
  if (repairs_.empty()) world_.run_until([&] { return has_moment() || sessions_.idle(); }, timeout);
  while (!repairs_.empty() && !world_.run_until(has_moment, timeout + timeout / 2)) {
    repair_one();
    if (repairs_.empty()) world_.run_until(has_moment, timeout);
  }
  const std::optional<SeededChaos::Moment> moment = chaos_.take_moment();
  if (!moment) return false;
  world_.note("a fault is aimed at {}", moment->state);
  // The fault comes at once, or when the first messages about the change are on their way.
  if (random_.chance(0.5)) world_.run_steps(random_.below(20), shape_.cluster.heartbeat);
  if (random_.chance(0.7)) target_ = moment->process;
  bool at_coordinator = false;
  for (unsigned index = 0; index < shape_.coordinators; ++index)
    at_coordinator |= &cluster_.coordinator_process(index) == target_;
  const auto fault =
      at_coordinator
          ? pick(random_, {&Faults::crash_coordinator, &Faults::crash_coordinator,
                           &Faults::pause_coordinator, &Faults::depose_coordinator,
                           &Faults::crash_everything})
          : pick(random_, {&Faults::crash_node, &Faults::crash_node, &Faults::crash_node,
                           &Faults::crash_everything, &Faults::crash_everything, &Faults::fail_disk,
                           &Faults::pause_node, &Faults::isolate_node, &Faults::crash_coordinator});
  (this->*fault)();
  target_ = nullptr;
  return true;
}

Machine& Faults::pick_member() {
  const Process* const target = std::exchange(target_, nullptr);
  for (const NodeId member : members_) {
    if (&cluster_.machine(member).process == target) return cluster_.machine(member);
  }
  return cluster_.machine(members_[random_.below(members_.size())]);
}

unsigned Faults::pick_coordinator() {
  const Process* const target = std::exchange(target_, nullptr);
  for (unsigned index = 0; index < shape_.coordinators; ++index) {
    if (&cluster_.coordinator_process(index) == target) return index;
  }
  return static_cast<unsigned>(random_.below(shape_.coordinators));
}

void Faults::crash_node() {
  Machine& machine = pick_member();
  if (random_.chance(0.25)) cluster_.stop_cleanly(machine);
  cluster_.crash(machine);
  repair_later([this, &machine] { cluster_.start(machine); });
}

void Faults::crash_all() {
  for (Machine& machine : cluster_.machines()) cluster_.crash(machine);
  for (unsigned index = 0; index < shape_.coordinators; ++index) cluster_.crash_coordinator(index);
}

void Faults::restart_all() {
  for (const NodeId member : members_) cluster_.start(cluster_.machine(member));
  for (unsigned index = 0; index < shape_.coordinators; ++index) cluster_.start_coordinator(index);
}

void Faults::crash_everything() {
  crash_all();
  if (random_.chance(0.5)) return repair_later([this] { restart_all(); });
  for (const NodeId member : members_) {
    repair_later([this, member] { cluster_.start(cluster_.machine(member)); });
  }
  for (unsigned index = 0; index < shape_.coordinators; ++index) {
    repair_later([this, index] { cluster_.start_coordinator(index); });
  }
}

void Faults::call_poison() {
  if (random_.chance(0.5)) {
    poison_.spread();
    return repair_later([this] { restart_all(); });
  }
  await_stable_view();
  sessions_.allow(transactions_per_fault_);
  poison_.spread_and_check();
}

void Faults::fail_disk() {
  Machine& machine = pick_member();
  cluster_.start(machine);
  const uint64_t count = random_.between(1, 4);
  world_.note("the disk of {} will fail within {} writes", machine.process.name, count);
  machine.disk_is_failing = true;
  (machine.disk.*
   pick(random_, {&SimDisk::lose_power, &SimDisk::fail_write, &SimDisk::fail_sync}))(count);
  repair_later([this, &machine] {
    if (machine.disk_is_failing) cluster_.crash(machine);
    cluster_.start(machine);
  });
}

void Faults::pause_node() {
  Process& process = pick_member().process;
  world_.note("{} pauses", process.name);
  process.paused = true;
  repair_later([this, &process] {
    world_.note("{} goes on", process.name);
    process.paused = false;
  });
}

void Faults::leave() {
  Machine& machine = pick_member();
  if (machine.node() == nullptr) return;
  world_.note("{} is told to leave", machine.process.name);
  machine.may_be_dismissed = true;
  machine.node()->leave();
  repair_later([this, &machine] {
    cluster_.crash(machine);
    cluster_.start(machine);
  });
}

void Faults::crash_coordinator() {
  const unsigned index = pick_coordinator();
  cluster_.crash_coordinator(index);
  repair_later([this, index] { cluster_.start_coordinator(index); });
}

void Faults::pause_coordinator() {
  Process& process = cluster_.coordinator_process(pick_coordinator());
  world_.note("{} pauses", process.name);
  process.paused = true;
  if (random_.chance(0.5)) cluster_.metadata().depose(shape_.cluster.startup_grace);
  repair_later([this, &process] {
    world_.note("{} goes on", process.name);
    process.paused = false;
  });
}

void Faults::depose_coordinator() {
  world_.note("the leader is deposed, and the metadata store is flaky");
  cluster_.metadata().depose(any_scale(random_, 10us, shape_.cluster.startup_grace));
  cluster_.metadata().set_failure_rate(pick(random_, {0.0, 0.3}));
  repair_later([this] { cluster_.metadata().set_failure_rate(0); });
}

void Faults::cut_link() {
  const NodeId one = pick_member().id;
  const NodeId other = pick_member().id;
  if (one == other) {
    world_.note("node {} loses its connection to the coordinator", raw(one));
    return cluster_.control().break_connection(one);
  }
  world_.note("the link between nodes {} and {} is cut", raw(one), raw(other));
  cluster_.network().cut(one, other, pick(random_, {Cut::kSilent, Cut::kReported}));
  repair_later([this, one, other] {
    world_.note("the link between nodes {} and {} is repaired", raw(one), raw(other));
    cluster_.network().heal(one, other);
  });
}

void Faults::isolate_node() {
  const NodeId node = pick_member().id;
  const bool from_peers = random_.chance(0.6);
  const Cut kind = pick(random_, {Cut::kSilent, Cut::kReported});
  world_.note("node {} is cut off from the coordinators{}", raw(node),
              from_peers ? " and its peers" : "");
  cluster_.control().set_cut(node, true);
  for (const Machine& peer : cluster_.machines()) {
    if (from_peers && peer.id != node) cluster_.network().cut(node, peer.id, kind);
  }
  repair_later([this, node] {
    world_.note("node {} is connected again", raw(node));
    cluster_.control().set_cut(node, false);
    for (const Machine& peer : cluster_.machines()) {
      if (peer.id != node) cluster_.network().heal(node, peer.id);
    }
  });
}

void Faults::disturb_control() {
  world_.note("control messages are lost, repeated and delayed");
  cluster_.control().set_faults(
      {.loss = pick(random_, {0.0, 0.1, 0.4}),
       .repeat = pick(random_, {0.1, 0.4}),
       .reorder = pick(random_, {0.1, 0.4}),
       .reorder_delay = any_scale(random_, 200us, shape_.cluster.failure_timeout)});
  repair_later([this] {
    world_.note("control messages are reliable again");
    cluster_.control().set_faults(shape_.control);
  });
}

void Faults::change_members() {
  Machine& machine = cluster_.machines()[random_.below(cluster_.machines().size())];
  machine.may_be_dismissed = true;
  if (std::ranges::count(members_, machine.id) > 0 && random_.chance(0.7)) {
    world_.note("{} is removed", machine.process.name);
    return cluster_.remove_node(machine.id);
  }
  Machine& spare = cluster_.machines().back();
  world_.note("{} is added", spare.process.name);
  spare.may_be_dismissed = true;
  cluster_.add_node(spare.id);
  cluster_.start(spare);
  if (std::ranges::count(members_, spare.id) == 0) members_.push_back(spare.id);
}

Status Faults::await_stable_view() {
  while (!repairs_.empty()) repair_one();
  for (Status status = cluster_.await_health();;) {
    world_.run_for(shape_.cluster.startup_grace);
    const Status later = cluster_.await_health();
    if (later.view == status.view) return later;
    status = later;
  }
}

void Faults::destroy_disk() {
  const Status status = await_stable_view();
  if (std::ranges::any_of(status.copies, [](const auto& copies) { return copies.size() < 2; })) {
    return crash_node();
  }
  Machine& machine = cluster_.machine(status.members[random_.below(status.members.size())]);
  const SimDisk old_disk = machine.disk;
  sessions_.allow(transactions_per_fault_);
  world_.run_steps(random_.below(2000), shape_.cluster.heartbeat);
  cluster_.crash(machine);
  if (random_.chance(0.4)) crash_all();
  const uint64_t harm = random_.below(3);
  if (harm == 0) {
    // Only the other nodes can tell that a disk is old, so they all restart within the grace
    // period.
    world_.note("{} gets an old disk back", machine.process.name);
    machine.disk = old_disk;
    machine.disk.crash();
    restart_all();
    await_stable_view();
    return;
  }
  disk_was_destroyed_ = true;
  world_.note("the disk of {} is {}", machine.process.name, harm == 1 ? "wiped" : "damaged");
  if (harm == 1) machine.disk = SimDisk(random_.next());
  machine.disk_is_damaged = harm == 2 && machine.disk.damage_byte();
  repair_later([this] { restart_all(); });
}

uint64_t Faults::times_reached(std::string_view state) const {
  const auto points = state_points();
  return chaos_.counts().at(std::ranges::find(points, state, &StatePoint::name) - points.begin());
}

void Faults::slow_disk() {
  const Duration timeout = shape_.cluster.failure_timeout;
  const std::optional<Status> before =
      random_.chance(0.5) ? std::optional(await_stable_view()) : std::nullopt;
  Machine& machine = before
                         ? cluster_.machine(before->members[random_.below(before->members.size())])
                         : pick_member();
  machine.process.sync_time = pick<Duration>(random_, {timeout / 4, timeout, 24h});
  world_.note("the syncs of {} take {} us", machine.process.name, machine.process.sync_time / 1us);
  repair_later([this, &machine] {
    world_.note("the disk of {} is mended", machine.process.name);
    machine.process.sync_time = {};
    world_.wake_actors();
  });
  if (!before) return;

  // With no other fault, a disk that has been used must be left out exactly if it can be spared.
  const uint64_t syncs = times_reached("epoch.synced");
  sessions_.allow(transactions_per_fault_);
  world_.run_for(timeout);
  if (times_reached("epoch.synced") < syncs + before->members.size() - 1) return;
  if (machine.process.sync_time < timeout || before->members.size() < 2) return;
  world_.run_for(5 * timeout);
  const bool can_be_spared = std::ranges::none_of(
      before->copies, [&](const auto& copies) { return copies == std::vector{machine.id}; });
  const std::string problem = cluster_.status().problem;
  const bool is_named = problem.find(machine.process.name + " is left out") != std::string::npos;
  if (is_named != can_be_spared) {
    throw Violation(fmt::format("{} has a slow disk and {} be spared, but the status is {}",
                                machine.process.name, can_be_spared ? "can" : "cannot",
                                quote(problem)));
  }
}

void Faults::slow_all_disks() {
  await_stable_view();
  const uint64_t condemned = times_reached("coordinator.disk_condemned");
  const Duration timeout = shape_.cluster.failure_timeout;
  const auto sync_time = pick<Duration>(random_, {timeout / 4, 2 * timeout, 24h});
  world_.note("every disk's syncs take {} us", sync_time / 1us);
  for (Machine& machine : cluster_.machines()) machine.process.sync_time = sync_time;
  sessions_.allow(std::min(transactions_per_fault_, 8U));
  world_.run_for(any_scale(random_, 2 * timeout, 8 * timeout));
  for (Machine& machine : cluster_.machines()) machine.process.sync_time = {};
  world_.run_for(2 * timeout);
  if (times_reached("coordinator.disk_condemned") != condemned)
    throw Violation("a disk was condemned for a slowness that all shared");
}

void Faults::crash_in_a_loop() {
  Machine& machine = pick_member();
  world_.note("{} crashes whenever it has joined", machine.process.name);
  const uint64_t crashes = random_.between(3, 6);
  for (uint64_t crash = 0; crash < crashes; ++crash) {
    cluster_.start(machine);
    world_.run_until([&] { return machine.node() == nullptr || machine.node()->serving(); },
                     2 * shape_.cluster.failure_timeout);
    sessions_.allow(2);
    world_.run_steps(random_.below(400), shape_.cluster.heartbeat);
    cluster_.crash(machine);
  }
  repair_later([this, &machine] { cluster_.start(machine); });
}

// All its nodes lose their disks at once. The history check then finds any write that went too.
void Faults::lose_zone() {
  if (shape_.zones == 0 || shape_.cluster.replicas < 2 || shape_.memory_is_scarce)
    return crash_node();
  const Status status = await_stable_view();
  const std::string zone = cluster_.zone_of(status.members[random_.below(status.members.size())]);
  std::vector<NodeId> doomed = status.members;
  std::erase_if(doomed, [&](NodeId node) { return cluster_.zone_of(node) != zone; });
  if (doomed == status.members) return;
  sessions_.allow(transactions_per_fault_);
  world_.run_steps(random_.below(2000), shape_.cluster.heartbeat);
  world_.note("{} is destroyed", zone);
  disk_was_destroyed_ = true;
  for (const NodeId node : doomed) {
    cluster_.crash(cluster_.machine(node));
    cluster_.machine(node).disk = SimDisk(random_.next());
  }
  repair_later([this] { restart_all(); });
}

// As `tactus down` and `tactus up` do, in the middle of the calls.
void Faults::stop_and_start() {
  const Status status = await_stable_view();
  const uint64_t rebuilt = times_reached("rebuild.loaded");
  sessions_.allow(transactions_per_fault_);
  world_.run_steps(random_.below(2000), shape_.cluster.heartbeat);
  world_.note("the cluster is stopped in good order");
  for (unsigned index = 0; index < shape_.coordinators; ++index) cluster_.crash_coordinator(index);
  for (const NodeId member : status.members) {
    world_.run_steps(random_.below(20), shape_.cluster.heartbeat);
    cluster_.stop_cleanly(cluster_.machine(member));
  }
  restart_all();
  cluster_.await_health();
  if (times_reached("rebuild.loaded") != rebuilt && !shape_.memory_is_scarce)
    throw Violation("a node was rebuilt after a clean stop");
}

// Any other fault may be under way, but the record returns only with the nodes' folders.
void Faults::lose_record() {
  if (std::exchange(disk_was_destroyed_, false)) await_stable_view();
  for (unsigned index = 0; index < shape_.coordinators; ++index) cluster_.crash_coordinator(index);
  cluster_.lose_record();
  world_.run_steps(random_.below(500), shape_.cluster.heartbeat);
  if (random_.chance(0.5)) crash_all();
  while (!repairs_.empty()) repair_one();
  restart_all();
  cluster_.await_health();
}

std::vector<size_t> Faults::abandon_node() {
  const Status status = await_stable_view();
  Machine& machine = cluster_.machine(status.members[random_.below(status.members.size())]);
  std::vector<size_t> expected;
  for (size_t partition = 0; partition < status.copies.size(); ++partition) {
    if (status.copies[partition] == std::vector{machine.id}) expected.push_back(partition);
  }
  if (expected.empty() || status.members.size() < 2) return {};
  world_.note("{} loses its disk, and is given up", machine.process.name);
  cluster_.crash(machine);
  machine.disk = SimDisk(random_.next());
  machine.may_be_dismissed = true;
  if (random_.chance(0.5)) crash_all();
  if (random_.chance(0.5)) std::erase(members_, machine.id);
  restart_all();
  std::erase(members_, machine.id);
  world_.run_for(2 * shape_.cluster.startup_grace);
  const std::string command = fmt::format("'tactus node remove {} --accept-loss'", raw(machine.id));
  if (const std::string problem = cluster_.status().problem;
      problem.find(command) == std::string::npos)
    throw Violation(fmt::format("the status does not ask for {}: {}", command, problem));
  const Result<std::vector<size_t>> lost = cluster_.abandon_node(machine.id);
  if (!lost.ok()) throw Violation("cannot give up a node: " + lost.error().message);
  if (*lost != expected) throw Violation("the partitions that were given up are not the node's");
  return expected;
}

}  // namespace tactus::sim
