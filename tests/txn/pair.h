// Two nodes' workers on a real fabric, in one thread. The second is the primary of the only
// partition.
#pragma once

#include <functional>
#include <memory>

#include "common/routing.h"
#include "server/fabric/make_fabric.h"
#include "server/protocol/make_protocol.h"
#include "server/txn/locking.h"
#include "server/txn/row_requests.h"
#include "tests/runtime/manual_clock.h"

namespace tactus {

struct Host {
  Host(const ClusterSettings& settings, NodeId node)
      : id(node),
        arena(Arena::create({.limit_bytes = 8 << 20,
                             .shared = settings.fabric == FabricKind::kShm,
                             .pinned_bytes = settings.fabric == FabricKind::kRdma ? 40U << 20 : 0})
                  .value()),
        fabric(make_fabric(settings, {.id = id, .fabric_address = "127.0.0.1:0"},
                           {arena->base(), arena->size(), arena->fd()})) {}

  FabricTraits traits() const {
    FabricTraits traits = (*fabric)->traits();
    traits.cpu_atomics &= !only_nics_swap;
    return traits;
  }

  NodeId id;
  bool only_nics_swap = false;  // On `shm`, only for a node that locks no row of its own.
  std::unique_ptr<Arena> arena;
  Result<std::unique_ptr<Fabric>> fabric;
};

// Passes everything on to a real endpoint, and lets a test count bytes or perform the batches
// itself.
class TappedEndpoint final : public Endpoint {
 public:
  explicit TappedEndpoint(Endpoint& real) : real_(real) {}

  bool post(NodeId peer, std::span<const RemoteOp> ops, uint64_t ticket) override {
    if (!perform) return real_.post(peer, ops, ticket);
    for (const RemoteOp& op : ops) perform(op);
    return true;
  }
  void send(NodeId peer, std::string_view head, std::string_view body) override {
    body_bytes_sent += body.size();
    largest_body_sent = std::max(largest_body_sent, body.size());
    real_.send(peer, head, body);
  }
  void flush() override { real_.flush(); }
  size_t backlog_bytes() const override { return real_.backlog_bytes(); }
  bool poll(FabricEvents& events) override { return real_.poll(events); }
  bool arm() override { return real_.arm(); }
  int wait_fd() const override { return real_.wait_fd(); }

  std::function<void(const RemoteOp&)> perform;
  size_t body_bytes_sent = 0;
  size_t largest_body_sent = 0;

 private:
  Endpoint& real_;
};

class LambdaBody final : public TxnBody {
 public:
  explicit LambdaBody(std::function<void()> steps) : steps_(std::move(steps)) {}
  void run() override { steps_(); }

 private:
  std::function<void()> steps_;
};

class Member final : private GateListener {
 public:
  static constexpr NodeId kReader{1};
  static constexpr NodeId kOwner{2};

  // A protocol, with the parts of it that a node and a worker keep.
  struct StartedProtocol {
    ClusterSettings settings;
    std::unique_ptr<NodeProtocol> node;
    std::unique_ptr<WorkerProtocol> worker;
  };

  Member(const ClusterSettings& cluster, Host& host, const Clock& node_clock,
         Chaos* chaos = nullptr)
      : settings(cluster),
        clock(node_clock),
        mesh((*host.fabric)->open({ViewNumber{1}, host.id, {kReader, kOwner}, 1}).value()),
        endpoint(mesh->endpoint(0)),
        view(ViewNumber{1}, host.id, 1, {kReader, kOwner}, {{{kOwner}}}, {{kReader, kOwner}},
             {{Epoch{0}, Epoch{1}}}),
        store(*host.arena),
        versions(clock, settings.snapshot_max_age, nullptr),
        writer(store, versions),
        gate(host.arena->epoch_word(), 1, *this, {}),
        scheduler(clock),
        cluster_clock(clock),
        epochs({view, gate, versions, writer, endpoint, clock, settings.snapshot_max_age, nullptr}),
        lock_words(view.number(), host.id, 0, cluster_clock),
        rows(writer, versions, lock_words, host.traits().cpu_atomics),
        peers({host.id, *host.arena, endpoint, host.traits(), gate, epochs, scheduler,
               [this](NodeId, std::string_view cause) { lost_peer_because = cause; }}),
        worker{view,       gate,  epochs,    versions, writer, rows,
               lock_words, peers, scheduler, memory,   random, chaos},
        txn(worker) {
    gate.settle_at(view.cut());
    add_row_handlers(worker);
  }

  ~Member() { scheduler.cancel(); }

  // Starts the protocol on first use. Several may run at once if their requests differ in kind.
  WorkerProtocol& protocol(ProtocolKind kind) {
    StartedProtocol& started = protocols_[kind];
    if (!started.worker) {
      started.settings = settings;
      started.settings.protocol = kind;
      started.node = make_protocol({started.settings, view, clock, cache, memory, [](unsigned) {}});
      started.worker = started.node->for_worker(worker, 0);
    }
    return *started.worker;
  }

  // Runs what is ready without looking at the fabric, and says whether there was anything.
  bool run_fibers() {
    bool progressed = false;
    for (auto& [kind, started] : protocols_) progressed |= started.worker->poll();
    return scheduler.run() || progressed;
  }

  void poll() {
    endpoint.poll(peers);
    run_fibers();
  }

  // Runs `body` in a fiber. `other` serves it, unless it is null.
  void run(Member* other, const std::function<void()>& body) {
    bool done = false;
    scheduler.spawn([&] {
      body();
      done = true;
    });
    while (!done) {
      poll();
      if (other != nullptr) other->poll();
    }
  }

  // Runs the steps as one transaction in `txn`.
  Result<Epoch> commit(ProtocolKind kind, Member* other, const std::function<void()>& steps) {
    Result<Epoch> result = conflict();
    run(other, [&] {
      LambdaBody body(steps);
      txn.begin({});
      result = protocol(kind).for_fiber(txn)->run(body, {});
      release_locks(txn);
    });
    return result;
  }

  Access& row(TableId table, std::string_view key) {
    return txn.access(table, PartitionId{0}, {key, hash_key(key)});
  }

  const ClusterSettings& settings;
  const Clock& clock;
  std::unique_ptr<Mesh> mesh;
  TappedEndpoint endpoint;
  ClusterView view;
  Store store;
  VersionStore versions;
  MemoryBudget memory{store, versions};
  RowWriter writer;
  EpochGate gate;
  Scheduler scheduler;
  ClusterClock cluster_clock;
  WorkerEpochs epochs;
  LockWords lock_words;
  LocalRows rows;
  Peers peers;
  Random random{1};
  WorkerContext worker;
  CacheMetrics cache;
  Txn txn;
  std::string lost_peer_because;  // Empty unless it has given up on the other member.

 private:
  void send_want(ViewNumber /*view*/, Epoch /*epoch*/) override {}
  void send_vote(ViewNumber /*view*/, Epoch /*epoch*/, bool /*next*/, bool /*drained*/) override {}
  void wake_workers() override {}
  void wake_log() override {}

  std::map<ProtocolKind, StartedProtocol> protocols_;
};

}  // namespace tactus
