// What a node's actors share.
#pragma once

#include <atomic>
#include <mutex>
#include <optional>
#include <set>
#include <vector>

#include "server/epoch/gate.h"
#include "server/epoch/version_store.h"
#include "server/memory/memory_budget.h"
#include "server/node/calls/disabled_routines.h"
#include "server/node/node.h"
#include "server/store/store.h"
#include "server/txn/cluster_clock.h"

namespace tactus {

class NodeProtocol;

// How far the node has come with the copies that its view has it rebuild.
struct RebuildProgress {
  std::atomic<bool> may_start = false;  // The copies that they replace have been freed.
  std::atomic<unsigned> loading = 0;    // The partitions that are still being copied.
  std::atomic<bool> durable = false;    // A checkpoint holds them all.
};

// Thread-safe.
struct NodeState {
  NodeState(const ClusterSettings& cluster, const NodeSettings& node,
            const NodeEnvironment& environment, GateListener& listener);

  // Stops the node for good. The first status stands.
  void stop(Result<void> status);
  std::optional<Result<void>> exit_status() const;

  void note_unreachable(NodeId peer);
  std::set<NodeId> unreachable() const;
  void forget_unreachable();

  // The protocol's shared state, which the first worker to start in a view makes for them all.
  std::shared_ptr<NodeProtocol> protocol_in(const ClusterView& view);

  const ClusterSettings settings;
  const NodeSettings self;
  const NodeEnvironment world;
  Store store;
  VersionStore versions;
  MemoryBudget memory{store, versions};
  EpochGate gate;
  ClusterClock cluster_clock;
  DisabledRoutines disabled;
  RebuildProgress rebuild;
  CacheMetrics cache_metrics;
  std::atomic<uint64_t> rows_loaded = 0;    // By recovery or a rebuild, in this view.
  std::atomic<uint64_t> bytes_checked = 0;  // Of the data folder, at the start.
  // While this is set, the coordinator replaces the view with one of the same members and
  // placement, about once a second. It waits for rebuilds, which end with a new view anyway.
  std::atomic<bool> wants_new_view = false;
  // Whether an epoch below this committed or was aborted, the view does not say.
  std::atomic<Epoch> cuts_known_from{};
  Actor* maintenance = nullptr;
  std::vector<Actor*> workers;

 private:
  mutable std::mutex mutex_;
  std::optional<Result<void>> exit_status_;
  std::set<NodeId> unreachable_;
  std::weak_ptr<NodeProtocol> protocol_;
  ViewNumber protocol_view_{};
};

}  // namespace tactus
