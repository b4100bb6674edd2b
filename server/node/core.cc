#include "server/node/core.h"

#include "server/control/coordinator_link.h"
#include "server/durable/storage.h"

namespace tactus {

void BellActor::sleep() { sleep_on(-1); }

void BellActor::sleep_on(int other_fd) {
  constexpr Duration kLongestSleep = std::chrono::seconds(10);
  bell_.arm();
  if (rung_.exchange(false)) return bell_.disarm();
  const Instant now = clock_.now();
  bell_.wait(std::min(due(), now + kLongestSleep) - now, other_fd);
  rung_.exchange(false);  // The poll that follows sees what was rung for.
}

Core::Core(const ClusterSettings& cluster, const NodeSettings& node,
           const NodeEnvironment& environment, GateListener& listener)
    : settings(cluster),
      self(node),
      world(environment),
      store(world.arena),
      history(world.clock, settings.snapshot_max_age, world.chaos),
      gate(world.arena.epoch_word(), settings.workers, listener,
           {world.storage.opened_state().prepared, world.storage.opened_state().committed}),
      cluster_clock(world.clock) {}

void Core::stop(Result<void> status) {
  gate.freeze();
  {
    const std::lock_guard lock(mutex_);
    if (!exit_status_) exit_status_.emplace(std::move(status));
  }
  world.link.wake();
}

std::optional<Result<void>> Core::exit_status() const {
  const std::lock_guard lock(mutex_);
  return exit_status_;
}

std::shared_ptr<SharedServices> Core::services_in(const Layout& layout) {
  const std::lock_guard lock(mutex_);
  std::shared_ptr<SharedServices> shared = services_.lock();
  if (shared && services_view_ == layout.view()) return shared;
  shared = make_shared_services(settings, layout, cache,
                                [this](unsigned worker) { workers[worker]->wake(); });
  services_ = shared;
  services_view_ = layout.view();
  return shared;
}

void Core::note_unreachable(NodeId peer) {
  const std::lock_guard lock(mutex_);
  unreachable_.insert(peer);
}

std::set<NodeId> Core::unreachable() const {
  const std::lock_guard lock(mutex_);
  return unreachable_;
}

void Core::forget_unreachable() {
  const std::lock_guard lock(mutex_);
  unreachable_.clear();
}

}  // namespace tactus
