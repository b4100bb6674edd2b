// Nodes on one fabric, in one process, with nothing above the fabric but a record of its events.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstring>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <stdexcept>
#include <string>
#include <thread>
#include <vector>

#include "server/fabric/make_fabric.h"
#include "server/fabric/shm/sharing.h"
#include "tests/sim/models/sim_network.h"

namespace tactus {

// An exception fails the test, with the message.
template <typename T>
  requires(!std::is_void_v<T>)
T must(Result<T> result) {
  if (!result.ok()) throw std::runtime_error(result.error().message);
  return std::move(result).value();
}

inline void must(const Result<void>& result) {
  if (!result.ok()) throw std::runtime_error(result.error().message);
}

template <typename T>
std::string message_of(const Result<T>& result) {
  return result.ok() ? "no error" : result.error().message;
}

inline std::string random_bytes(size_t size, uint64_t seed) {
  std::string bytes(size + sizeof seed, '\0');
  Random random(seed);
  for (size_t at = 0; at < size; at += sizeof seed) {
    const uint64_t word = random.next();
    std::memcpy(&bytes[at], &word, sizeof word);
  }
  bytes.resize(size);
  return bytes;
}

struct Recorder : FabricEvents {
  void on_message(NodeId peer, std::string_view message) override {
    messages[peer].emplace_back(message);
    if (after_message) after_message();
  }
  void on_complete(uint64_t ticket) override {
    tickets.push_back(ticket);
    if (after_completion) after_completion();
  }
  void on_failure(NodeId peer, std::string_view cause) override {
    failures.push_back(peer);
    last_cause = cause;
  }

  std::map<NodeId, std::vector<std::string>> messages;
  std::vector<uint64_t> tickets;
  std::vector<NodeId> failures;
  std::string last_cause;
  std::function<void()> after_message;
  std::function<void()> after_completion;
};

struct RigNode {
  static constexpr uint64_t kArenaBytes = uint64_t{1} << 20;

  ExposedMemory memory() const { return {arena->base(), kArenaBytes, file.get()}; }
  Endpoint& endpoint(unsigned worker = 0) const { return mesh->endpoint(worker); }

  std::atomic_ref<uint64_t> word(uint64_t offset) const {
    return std::atomic_ref(*reinterpret_cast<uint64_t*>(arena->base() + offset));
  }

  // Records a batch that completes at once like any other.
  void post(NodeId peer, const std::vector<RemoteOp>& ops, uint64_t ticket) {
    if (endpoint().post(peer, ops, ticket)) seen().on_complete(ticket);
  }

  Recorder& seen(unsigned worker = 0) { return recorders.at(worker); }

  NodeId id{};
  FileDescriptor file = must(make_shared_memory(kArenaBytes));
  std::unique_ptr<Mapping> arena = must(Mapping::of(file.get()));
  std::unique_ptr<Fabric> fabric;
  std::unique_ptr<Mesh> mesh;
  std::vector<Recorder> recorders;
  bool paused = false;
};

struct FabricChoice {
  std::string name;
  FabricKind kind = FabricKind::kShm;
  AtomicsMode atomics = AtomicsMode::kAuto;
  std::optional<SimNetworkOptions> simulated;
};

class Rig : private Clock {
 public:
  explicit Rig(const FabricChoice& choice, uint64_t seed = 1) : random_(seed) {
    settings.fabric = choice.kind;
    settings.rdma_atomics = choice.atomics;
    if (choice.simulated) network.emplace(*static_cast<Clock*>(this), random_, *choice.simulated);
  }

  // A node that was there starts a new life.
  RigNode& start(NodeId id) {
    nodes.erase(id);
    RigNode& node = nodes[id];
    node.id = id;
    const NodeSettings self{.id = id, .fabric_address = "127.0.0.1:0"};
    node.fabric =
        network ? network->attach(node.memory()) : must(make_fabric(settings, self, node.memory()));
    return node;
  }

  // Replaces every node's mesh with one of a new view, and returns their connection info.
  std::map<NodeId, std::string> open_view(unsigned workers = 1) {
    MeshPlan plan{.view = ViewNumber{++views_}, .workers = workers};
    for (const auto& [id, node] : nodes) plan.members.push_back(id);
    std::map<NodeId, std::string> infos;
    for (auto& [id, node] : nodes) {
      plan.self = id;
      node.mesh.reset();
      node.mesh = must(node.fabric->open(plan));
      node.recorders.assign(workers, {});
      infos[id] = node.mesh->connection_info();
    }
    return infos;
  }

  void form_view(unsigned workers = 1) {
    const std::map<NodeId, std::string> infos = open_view(workers);
    for (auto& [id, node] : nodes) must(node.mesh->connect(infos));
  }

  // Polls everything once, and says whether anything happened or is about to.
  bool step() {
    bool worked = network && network->poll();
    for (auto& [id, node] : nodes) {
      for (unsigned worker = 0; node.mesh && !node.paused && worker < node.recorders.size();
           ++worker) {
        worked |= node.endpoint(worker).poll(node.seen(worker));
      }
    }
    if (worked) return true;
    if (!network) std::this_thread::sleep_for(std::chrono::microseconds(200));
    if (!network || network->due() == kNever) return false;
    simulated_time_ = std::max(simulated_time_, network->due());
    return true;
  }

  // Returns false if it is never going to happen.
  [[nodiscard]] bool run_until(const std::function<bool()>& condition) {
    const Instant deadline = host_clock().now() + std::chrono::minutes(2);
    while (!condition()) {
      if ((!step() && network) || host_clock().now() > deadline) return condition();
    }
    return true;
  }

  // Gives whatever must not happen its chance.
  void run_until_quiet() {
    for (int quiet_steps = 0; quiet_steps < 20;) quiet_steps = step() ? 0 : quiet_steps + 1;
  }

  Instant now() const override { return simulated_time_; }

  ClusterSettings settings;
  std::optional<SimNetwork> network;
  std::map<NodeId, RigNode> nodes;

 private:
  Random random_;
  Instant simulated_time_{};
  uint64_t views_ = 0;
};

}  // namespace tactus
