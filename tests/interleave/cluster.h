// Two nodes, put together from the shipped parts, whose workers run as the checker's threads.
#pragma once

#include <deque>
#include <functional>
#include <memory>

#include "server/node/garbage_collector.h"
#include "server/protocol/protocol.h"
#include "tests/runtime/manual_clock.h"

namespace tactus::interleave {

// The owner is the primary of the only partition. The other node has no copy of it.
enum class Side : uint8_t { kOwner, kRemote };

// What a node's workers share. No epoch is ever sealed.
class Node final : private GateListener {
 public:
  Node(const ClusterSettings& settings, NodeId id);

  ManualClock clock;
  std::unique_ptr<Arena> arena;
  ClusterView view;
  Store store;
  VersionStore versions;
  MemoryBudget memory{store, versions};
  EpochGate gate;
  ClusterClock cluster_clock;
  CacheMetrics cache_metrics;
  std::unique_ptr<NodeProtocol> protocol;

 private:
  void send_want(ViewNumber /*view*/, Epoch /*epoch*/) override {}
  void send_vote(ViewNumber /*view*/, Epoch /*epoch*/, bool /*next*/, bool /*drained*/) override {}
  void wake_workers() override {}
  void wake_log() override {}
};

// A one-sided fabric like `shm`: a READ is a step for each word, from the lowest address up.
class DirectEndpoint final : public Endpoint {
 public:
  explicit DirectEndpoint(const Node& peer) : peer_(peer) {}

  void connect(DirectEndpoint& other) { other_ = &other; }

  bool post(NodeId peer, std::span<const RemoteOp> ops, uint64_t ticket) override;
  void send(NodeId peer, std::string_view head, std::string_view body) override;
  bool poll(FabricEvents& events) override;
  void flush() override {}
  size_t backlog_bytes() const override { return 0; }
  bool arm() override { return false; }
  int wait_fd() const override { return -1; }

 private:
  const Node& peer_;
  DirectEndpoint* other_ = nullptr;
  std::vector<std::string> inbox_;
};

// A worker with one fiber for transactions.
struct Worker {
  Worker(const ClusterSettings& settings, Node& node, const Node& peer, unsigned number);

  // Says whether it did anything. A sleeping fiber wakes at once.
  bool poll();

  ManualClock clock;
  DirectEndpoint endpoint;
  RowWriter writer;
  Scheduler scheduler;
  WorkerEpochs epochs;
  LockWords lock_words;
  LocalRows rows;
  Peers peers;
  Random random{1};
  WorkerContext context;
  GarbageCollector garbage_collector;
  Txn txn;
  std::unique_ptr<WorkerProtocol> worker_protocol;
  std::unique_ptr<Protocol> protocol;
  std::function<void()> job;
  Fiber& job_fiber;
};

// The workers of one number on both nodes. They talk only to each other, so one thread runs both.
class WorkerPair {
 public:
  WorkerPair(const ClusterSettings& settings, Node& owner, Node& remote, unsigned number);

  // Returns the epoch in which the body committed, or nothing after a conflict.
  std::optional<Epoch> transact(Side side, const RunMode& mode,
                                const std::function<void(Txn&)>& body);

  // Frees the owner's tombstones that this pair has made, if the horizon allows.
  void collect_garbage();

  RowWriter& owners_writer() { return owner_.writer; }

 private:
  void poll_until_idle();

  Worker owner_;
  Worker remote_;
};

struct Cluster {
  // It is never destroyed, which would take longer than most schedules.
  static Cluster& make(ProtocolKind protocol, size_t pairs);

  // Moves the nodes' clocks, which otherwise stand still, beyond every lease so far.
  void end_leases();

  // Takes epoch 1 to have committed everywhere, and opens epoch 2.
  void commit_first_epoch();

  ClusterSettings settings;
  Node owner{settings, NodeId{1}};
  Node remote{settings, NodeId{2}};
  std::deque<WorkerPair> pairs;
};

}  // namespace tactus::interleave
