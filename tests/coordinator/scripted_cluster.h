// Real coordinators and scripted nodes on the simulated control network.
#pragma once

#include <functional>
#include <map>
#include <memory>

#include "server/coordinator/coordinator.h"
#include "tactus/v1/admin.pb.h"
#include "tests/coordinator/scripted_node.h"
#include "tests/sim/models/sim_control_network.h"
#include "tests/sim/models/sim_metadata.h"

namespace tactus {

class ScriptedCluster final : public Clock {
 public:
  struct CoordinatorProcess {
    std::unique_ptr<NodeChannel> channel;
    std::unique_ptr<MetadataStore> store;
    std::unique_ptr<Coordinator> actor;
    bool paused = false;
  };

  // Nothing runs yet.
  ScriptedCluster(unsigned node_count, unsigned replicas, uint64_t seed = 1,
                  unsigned coordinator_count = 1)
      : random(seed), network(*this, seed, coordinator_count), metadata(*this, seed) {
    settings.cluster.replicas = replicas;
    settings.coordinators.resize(coordinator_count);
    for (unsigned id = 1; id <= node_count; ++id) {
      settings.nodes.push_back({.id = static_cast<NodeId>(id)});
    }
  }

  Instant now() const override { return now_; }

  // A process in any `slot` but its node's own is a second one with that id.
  ScriptedNode& start_node(uint32_t id, uint32_t slot = 0) {
    if (slot == 0) slot = id;
    nodes.erase(slot);
    if (disks[slot].id == 0) disks[slot].id = random.next();
    nodes[slot] = std::make_unique<ScriptedNode>(
        id, random.next(), *this, network.make_link(static_cast<NodeId>(id)), disks[slot], truth);
    return *nodes[slot];
  }

  void start_coordinator(unsigned index = 0) {
    coordinators.erase(index);
    CoordinatorProcess& process = coordinators[index];
    process.channel = network.make_channel(index);
    process.store = metadata.open(index);
    process.actor = std::make_unique<Coordinator>(
        settings,
        CoordinatorEnvironment{*this, *process.channel, *process.store, random.next(), chaos});
  }

  // Whatever is not running, and resumes whatever is paused.
  void start_all() {
    for (unsigned index = 0; index < settings.coordinators.size(); ++index) {
      if (!coordinators.contains(index)) start_coordinator(index);
      coordinators[index].paused = false;
    }
    for (const NodeSettings& node : settings.nodes) {
      if (!nodes.contains(raw(node.id))) start_node(raw(node.id));
      nodes[raw(node.id)]->paused = false;
    }
  }

  Coordinator& coordinator() { return *coordinators.begin()->second.actor; }

  // A leader's, if there is one.
  v1::ClusterStatus status() {
    v1::ClusterStatus status;
    for (auto& [index, process] : coordinators) {
      if (!process.paused && !status.leader()) status = process.actor->status();
    }
    return status;
  }

  void run_for(Duration time) {
    for (const Instant end = now_ + time; now_ < end;) step(end);
  }

  bool run_until(const std::function<bool()>& done, Duration limit) {
    constexpr Duration kLookEvery = std::chrono::milliseconds(20);
    for (const Instant end = now_ + limit; now_ < end;) {
      run_for(kLookEvery);
      if (done()) return true;
    }
    return false;
  }

  bool becomes_healthy(Duration limit = std::chrono::seconds(10)) {
    return run_until([&] { return status().healthy(); }, limit);
  }

  // Whether an epoch that has not been prepared yet is acknowledged in time.
  bool commits_within(Duration limit) {
    const uint64_t latest = truth.has_writes.empty() ? 0 : truth.has_writes.rbegin()->first;
    const EpochSet& done = truth.acknowledged;
    return run_until([&] { return !done.empty() && *done.rbegin() > latest; }, limit);
  }

  Random random;
  Settings settings;
  Chaos* chaos = nullptr;
  SimControlNetwork network;
  SimMetadata metadata;
  GroundTruth truth;
  Duration write_every = std::chrono::milliseconds(10);  // On average.
  std::map<uint32_t, ScriptedDisk> disks;
  std::map<uint32_t, std::unique_ptr<ScriptedNode>> nodes;
  std::map<unsigned, CoordinatorProcess> coordinators;
  std::map<uint32_t, std::string> exits;  // A refusal, or "dismissed".

 private:
  void step(Instant end) {
    if (now_ >= next_write_) {
      next_write_ = now_ + Duration(random.between(1, 2 * write_every.count()));
      if (!nodes.empty()) {
        const auto place = static_cast<ptrdiff_t>(random.below(nodes.size()));
        ScriptedNode& writer = *std::next(nodes.begin(), place)->second;
        if (!writer.paused) writer.write();
      }
    }
    std::erase_if(nodes, [&](const auto& entry) {
      ScriptedNode& node = *entry.second;
      if (!node.paused) node.poll();
      if (!node.refusal && !node.dismissed) return false;
      exits[entry.first] = node.refusal.value_or("dismissed");
      return true;
    });
    Instant next = std::min({end, next_write_, now_ + std::chrono::milliseconds(50)});
    for (auto& [index, process] : coordinators) {
      if (process.paused) continue;
      while (process.actor->poll()) {
      }
      next = std::min(next, process.actor->due());
    }
    now_ = std::min(next, network.next_event());
  }

  Instant now_{std::chrono::seconds(100)};
  Instant next_write_{};
};

}  // namespace tactus
