#include "tests/interleave/cluster.h"

#include "server/protocol/make_protocol.h"
#include "server/txn/locking.h"
#include "server/txn/row_requests.h"
#include "tests/interleave/machine.h"

namespace tactus::interleave {
namespace {

constexpr NodeId kOwnerId{1};
constexpr NodeId kRemoteId{2};
constexpr FabricTraits kTraits{.one_sided = true, .cpu_atomics = true};

class FunctionBody final : public TxnBody {
 public:
  FunctionBody(const std::function<void(Txn&)>& body, Txn& txn) : body_(body), txn_(txn) {}
  void run() override { body_(txn_); }

 private:
  const std::function<void(Txn&)>& body_;
  Txn& txn_;
};

}  // namespace

Node::Node(const ClusterSettings& settings, NodeId id)
    : arena(Arena::create({.limit_bytes = 8 << 20, .pinned_bytes = 32 << 20}).value()),
      view(ViewNumber{1}, id, kMaxThreads, {kOwnerId, kRemoteId}, {{{kOwnerId}}},
           {{kOwnerId, kRemoteId}}, {{Epoch{0}, Epoch{1}}}),
      store(*arena),
      versions(clock, settings.snapshot_max_age, nullptr),
      gate(arena->epoch_word(), kMaxThreads, *this, {}),
      cluster_clock(clock),
      protocol(make_protocol({settings, view, clock, cache_metrics, memory, [](unsigned) {}})) {
  gate.settle_at(view.cut());
  cluster_clock.set({{.at = clock.time}});
}

bool DirectEndpoint::post(NodeId /*peer*/, std::span<const RemoteOp> ops, uint64_t /*ticket*/) {
  for (const RemoteOp& op : ops) {
    auto* word = peer_.arena->at<std::atomic<uint64_t>>(op.offset);
    for (size_t done = 0; done < op.size; done += sizeof *word, ++word) {
      uint64_t value = op.expected;
      if (op.kind == RemoteOp::Kind::kCas) {
        word->compare_exchange_strong(value, op.desired);
      } else {
        value = word->load();
      }
      std::memcpy(static_cast<char*>(op.result) + done, &value,
                  std::min(sizeof value, op.size - done));
    }
  }
  return true;
}

void DirectEndpoint::send(NodeId /*peer*/, std::string_view head, std::string_view body) {
  other_->inbox_.emplace_back(head).append(body);
}

bool DirectEndpoint::poll(FabricEvents& events) {
  const std::vector<std::string> messages = std::exchange(inbox_, {});
  for (const std::string& message : messages) events.on_message(peer_.view.self(), message);
  return !messages.empty();
}

Worker::Worker(const ClusterSettings& settings, Node& node, const Node& peer, unsigned number)
    : endpoint(peer),
      writer(node.store, node.versions),
      scheduler(clock),
      epochs({node.view, node.gate, node.versions, writer, endpoint, clock,
              settings.snapshot_max_age, nullptr}),
      lock_words(node.view.number(), node.view.self(), number, node.cluster_clock),
      rows(writer, node.versions, lock_words, kTraits.cpu_atomics),
      peers({node.view.self(), *node.arena, endpoint, kTraits, node.gate, epochs, scheduler,
             [](NodeId, std::string_view) { require(false, "a malformed request"); }}),
      context{node.view,  node.gate, epochs,    node.versions, writer, rows,
              lock_words, peers,     scheduler, node.memory,   random, nullptr},
      garbage_collector(context, node.store, /*collects_tables=*/false),
      txn(context),
      worker_protocol(node.protocol->for_worker(context, number)),
      protocol(worker_protocol->for_fiber(txn)),
      job_fiber(scheduler.spawn([this] {
        for (;;) {
          scheduler.suspend();
          std::exchange(job, nullptr)();
        }
      })) {
  add_row_handlers(context);
  scheduler.run();
}

bool Worker::poll() {
  const bool received = endpoint.poll(peers);
  if (scheduler.due() != kNever) clock.time = std::max(clock.time, scheduler.due());
  return scheduler.run() || received;
}

WorkerPair::WorkerPair(const ClusterSettings& settings, Node& owner, Node& remote, unsigned number)
    : owner_(settings, owner, remote, number), remote_(settings, remote, owner, number) {
  owner_.endpoint.connect(remote_.endpoint);
  remote_.endpoint.connect(owner_.endpoint);
}

std::optional<Epoch> WorkerPair::transact(Side side, const RunMode& mode,
                                          const std::function<void(Txn&)>& body) {
  Worker& worker = side == Side::kOwner ? owner_ : remote_;
  std::optional<Epoch> committed;
  bool ended = false;
  worker.job = [&] {
    FunctionBody steps(body, worker.txn);
    worker.txn.begin(mode);
    try {
      if (const Result<Epoch> epoch = worker.protocol->run(steps, {}); epoch.ok()) {
        committed = epoch.value();
      }
    } catch (const Stopped&) {  // NOLINT(bugprone-empty-catch): it has not committed.
    }
    release_locks(worker.txn);
    ended = true;
  };
  worker.scheduler.resume(worker.job_fiber);
  poll_until_idle();
  require(ended, "a transaction waits for ever");
  return committed;
}

void WorkerPair::collect_garbage() {
  owner_.garbage_collector.poll();
  poll_until_idle();
}

void WorkerPair::poll_until_idle() {
  while (owner_.poll() || remote_.poll()) {
  }
}

Cluster& Cluster::make(ProtocolKind protocol, size_t pairs) {
  ClusterSettings settings;
  settings.protocol = protocol;
  settings.workers = kMaxThreads;
  settings.rtm = false;
  Cluster& cluster = *new Cluster{settings};
  for (unsigned number = 0; number < pairs; ++number) {
    cluster.pairs.emplace_back(cluster.settings, cluster.owner, cluster.remote, number);
  }
  return cluster;
}

void Cluster::end_leases() {
  for (Node* node : {&owner, &remote}) node->clock.time += 2 * settings.lease;
}

void Cluster::commit_first_epoch() {
  for (Node* node : {&owner, &remote}) {
    node->gate.settle_at({Epoch{1}, Epoch{2}});
    node->versions.retire(Epoch{1});
  }
}

}  // namespace tactus::interleave
