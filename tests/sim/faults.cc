#include "tests/sim/faults.h"

#include <algorithm>

namespace tactus::sim {

using namespace std::chrono_literals;

void Faults::run() {
  transactions_per_fault_ = shape_.clients.transactions / (shape_.faults + 1);
  members_ = cluster_.status().members;
  for (unsigned fault = 0; fault < shape_.faults; ++fault) {
    clients_.allow(transactions_per_fault_);
    // Otherwise it follows hard on the last fault or repair, and so falls within a recovery.
    if (repairs_.empty() && random_.chance(0.6)) {
      const uint64_t left = random_.below(clients_.allowed() + 1);
      world_.run_until([&] { return clients_.allowed() <= left; }, shape_.cluster.startup_grace);
    }
    world_.run_steps(random_.below(pick(random_, {10U, 100U, 400U})), shape_.cluster.heartbeat);
    strike();
    while (!repairs_.empty() && random_.chance(0.65)) {
      let_time_pass();
      mend_one();
    }
    if (random_.chance(0.3)) let_time_pass();
  }
  while (!repairs_.empty()) {
    let_time_pass();
    mend_one();
  }
  clients_.allow(transactions_per_fault_);
}

void Faults::let_time_pass() {
  const Duration timeout = shape_.cluster.failure_timeout;
  if (random_.chance(0.5)) return world_.run_steps(random_.below(300), timeout);
  world_.run_until([] { return false; }, any_scale(random_, timeout / 4, 4 * timeout));
  // The clients have probably run dry meanwhile.
  if (clients_.allowed() == 0) clients_.allow(std::min(shape_.clients.sessions, 8U));
  world_.run_steps(random_.below(200), shape_.cluster.heartbeat);
}

void Faults::mend_one() {
  std::swap(repairs_.back(), repairs_[random_.below(repairs_.size())]);
  const std::function<void()> repair = std::move(repairs_.back());
  repairs_.pop_back();
  repair();
}

void Faults::strike() {
  const auto fault =
      pick(random_,
           {&Faults::crash_node, &Faults::crash_node, &Faults::crash_node,
            &Faults::crash_everything, &Faults::fail_disk, &Faults::fail_disk, &Faults::pause_node,
            &Faults::leave, &Faults::crash_coordinator, &Faults::pause_coordinator,
            &Faults::depose_coordinator, &Faults::cut_link, &Faults::isolate_node,
            &Faults::disturb_control, &Faults::change_members, &Faults::destroy_disk});
  (this->*fault)();
}

Machine& Faults::any_member() { return cluster_.machine(members_[random_.below(members_.size())]); }

void Faults::crash_node() {
  Machine& machine = any_member();
  cluster_.crash(machine);
  mend_later([this, &machine] { cluster_.start(machine); });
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
  if (random_.chance(0.5)) return mend_later([this] { restart_all(); });
  for (const NodeId member : members_) {
    mend_later([this, member] { cluster_.start(cluster_.machine(member)); });
  }
  for (unsigned index = 0; index < shape_.coordinators; ++index) {
    mend_later([this, index] { cluster_.start_coordinator(index); });
  }
}

void Faults::fail_disk() {
  Machine& machine = any_member();
  cluster_.start(machine);
  const uint64_t count = random_.between(1, 4);
  world_.note("the disk of {} will fail within {} writes", machine.process.name, count);
  machine.disk_is_failing = true;
  (machine.disk.*
   pick(random_, {&SimDisk::lose_power, &SimDisk::fail_write, &SimDisk::fail_sync}))(count);
  mend_later([this, &machine] {
    if (machine.disk_is_failing) cluster_.crash(machine);
    cluster_.start(machine);
  });
}

void Faults::pause_node() {
  Process& process = any_member().process;
  world_.note("{} pauses", process.name);
  process.paused = true;
  mend_later([this, &process] {
    world_.note("{} goes on", process.name);
    process.paused = false;
  });
}

void Faults::leave() {
  Machine& machine = any_member();
  if (machine.node() == nullptr) return;
  world_.note("{} is told to leave", machine.process.name);
  machine.may_be_dismissed = true;
  machine.node()->leave();
  mend_later([this, &machine] {
    cluster_.crash(machine);
    cluster_.start(machine);
  });
}

void Faults::crash_coordinator() {
  const auto index = static_cast<unsigned>(random_.below(shape_.coordinators));
  cluster_.crash_coordinator(index);
  mend_later([this, index] { cluster_.start_coordinator(index); });
}

void Faults::pause_coordinator() {
  Process& process = cluster_.coordinator_process(random_.below(shape_.coordinators));
  world_.note("{} pauses", process.name);
  process.paused = true;
  if (random_.chance(0.5)) cluster_.metadata().depose(shape_.cluster.startup_grace);
  mend_later([this, &process] {
    world_.note("{} goes on", process.name);
    process.paused = false;
  });
}

void Faults::depose_coordinator() {
  world_.note("the leader is deposed, and the metadata store is flaky");
  cluster_.metadata().depose(any_scale(random_, 10us, shape_.cluster.startup_grace));
  cluster_.metadata().set_failure_rate(pick(random_, {0.0, 0.3}));
  mend_later([this] { cluster_.metadata().set_failure_rate(0); });
}

void Faults::cut_link() {
  const NodeId one = any_member().id;
  const NodeId other = any_member().id;
  if (one == other) {
    world_.note("node {} loses its connection to the coordinator", raw(one));
    return cluster_.control().break_connection(one);
  }
  world_.note("the link between nodes {} and {} is cut", raw(one), raw(other));
  cluster_.network().cut(one, other, pick(random_, {Cut::kSilent, Cut::kReported}));
  mend_later([this, one, other] {
    world_.note("the link between nodes {} and {} is mended", raw(one), raw(other));
    cluster_.network().heal(one, other);
  });
}

void Faults::isolate_node() {
  const NodeId node = any_member().id;
  const bool from_peers = random_.chance(0.6);
  const Cut kind = pick(random_, {Cut::kSilent, Cut::kReported});
  world_.note("node {} is cut off from the coordinators{}", raw(node),
              from_peers ? " and its peers" : "");
  cluster_.control().set_cut(node, true);
  for (const Machine& peer : cluster_.machines()) {
    if (from_peers && peer.id != node) cluster_.network().cut(node, peer.id, kind);
  }
  mend_later([this, node] {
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
  mend_later([this] {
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

Status Faults::await_calm() {
  while (!repairs_.empty()) mend_one();
  for (Status status = cluster_.await_health();;) {
    world_.run_until([] { return false; }, shape_.cluster.startup_grace);
    const Status later = cluster_.await_health();
    if (later.view == status.view) return later;
    status = later;
  }
}

void Faults::destroy_disk() {
  const Status status = await_calm();
  if (std::ranges::any_of(status.copies, [](const auto& copies) { return copies.size() < 2; })) {
    return crash_node();
  }
  Machine& machine = cluster_.machine(status.members[random_.below(status.members.size())]);
  const SimDisk old_disk = machine.disk;
  clients_.allow(transactions_per_fault_);
  world_.run_steps(random_.below(2000), shape_.cluster.heartbeat);
  cluster_.crash(machine);
  if (random_.chance(0.4)) crash_all();
  const uint64_t harm = random_.below(3);
  if (harm == 0) {
    // Only the others can tell that a disk is old, so they all come back in time.
    world_.note("{} gets an old disk back", machine.process.name);
    machine.disk = old_disk;
    machine.disk.crash();
    restart_all();
    await_calm();
    return;
  }
  world_.note("the disk of {} is {}", machine.process.name, harm == 1 ? "wiped" : "damaged");
  if (harm == 1) machine.disk = SimDisk(random_.next());
  machine.disk_is_damaged = harm == 2 && machine.disk.damage_byte();
  mend_later([this] { restart_all(); });
}

}  // namespace tactus::sim
