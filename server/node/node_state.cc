#include "server/node/node_state.h"

#include "server/durable/storage.h"
#include "server/node/link/coordinator_link.h"
#include "server/protocol/make_protocol.h"

namespace tactus {

NodeState::NodeState(const ClusterSettings& cluster, const NodeSettings& node,
                     const NodeEnvironment& environment, GateListener& listener)
    : settings(cluster),
      self(node),
      world(environment),
      store(world.arena),
      versions(world.clock, settings.snapshot_max_age, world.chaos),
      gate(world.arena.epoch_word(), settings.workers, listener,
           {world.storage.opened_state().prepared, world.storage.opened_state().committed},
           world.chaos),
      cluster_clock(world.clock),
      disabled(world.procedures, self.id, [this] { world.link.wake(); }) {}

void NodeState::stop(Result<void> status) {
  gate.freeze();
  {
    const std::lock_guard lock(mutex_);
    if (!exit_status_) exit_status_.emplace(std::move(status));
  }
  world.link.wake();
}

std::optional<Result<void>> NodeState::exit_status() const {
  const std::lock_guard lock(mutex_);
  return exit_status_;
}

std::shared_ptr<NodeProtocol> NodeState::protocol_in(const ClusterView& view) {
  const std::lock_guard lock(mutex_);
  std::shared_ptr<NodeProtocol> shared = protocol_.lock();
  if (shared && protocol_view_ == view.number()) return shared;
  shared = make_protocol({settings, view, world.clock, cache_metrics, memory,
                          [this](unsigned worker) { workers[worker]->wake(); }});
  protocol_ = shared;
  protocol_view_ = view.number();
  return shared;
}

void NodeState::note_unreachable(NodeId peer) {
  const std::lock_guard lock(mutex_);
  unreachable_.insert(peer);
}

std::set<NodeId> NodeState::unreachable() const {
  const std::lock_guard lock(mutex_);
  return unreachable_;
}

void NodeState::forget_unreachable() {
  const std::lock_guard lock(mutex_);
  unreachable_.clear();
}

}  // namespace tactus
