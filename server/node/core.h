// What a node's actors share.
#pragma once

#include <atomic>
#include <mutex>
#include <optional>
#include <set>
#include <vector>

#include "server/epoch/gate.h"
#include "server/epoch/history.h"
#include "server/node/node.h"
#include "server/store/store.h"
#include "server/txn/lock_word.h"
#include "server/txn/services.h"

namespace tactus {

// An actor that sleeps on a doorbell.
class BellActor : public Actor {
 public:
  explicit BellActor(const Clock& clock) : clock_(clock) {}

  void sleep() override;
  void wake() override {
    rung_.store(true);
    bell_.ring();
  }

 protected:
  // Ends at once if wake() was called since the last one.
  void sleep_on(int other_fd);

 private:
  const Clock& clock_;
  std::atomic<bool> rung_ = false;
  Doorbell bell_;
};

// How far the node has come with the copies that its view has it rebuild.
struct RebuildProgress {
  std::atomic<bool> may_start = false;  // The copies that they replace have been freed.
  std::atomic<unsigned> loading = 0;    // Partitions.
  std::atomic<bool> durable = false;
};

// Thread-safe.
struct Core {
  Core(const ClusterSettings& cluster, const NodeSettings& node, const NodeEnvironment& environment,
       GateListener& listener);

  // Stops the node for good. The first status stands.
  void stop(Result<void> status);
  std::optional<Result<void>> exit_status() const;

  void note_unreachable(NodeId peer);
  std::set<NodeId> unreachable() const;
  void forget_unreachable();

  // The same for each worker that asks in one view.
  std::shared_ptr<SharedServices> services_in(const Layout& layout);

  const ClusterSettings settings;
  const NodeSettings self;
  const NodeEnvironment world;
  Store store;
  History history;
  EpochGate gate;
  ClusterClock cluster_clock;
  RebuildProgress rebuild;
  CacheMeters cache;
  std::atomic<uint64_t> rows_loaded = 0;    // By recovery or a rebuild, in this view.
  std::atomic<uint64_t> bytes_checked = 0;  // Of the data folder, at the start.
  Actor* keeper = nullptr;
  std::vector<Actor*> workers;

 private:
  mutable std::mutex mutex_;
  std::optional<Result<void>> exit_status_;
  std::set<NodeId> unreachable_;
  std::weak_ptr<SharedServices> services_;
  ViewNumber services_view_{};
};

}  // namespace tactus
