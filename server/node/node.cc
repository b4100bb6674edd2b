#include "server/node/node.h"

#include "server/durable/storage.h"
#include "server/node/agent.h"
#include "server/node/log_writer.h"

namespace tactus {
namespace {

class Prefaulter final : public Actor {
 public:
  explicit Prefaulter(Arena& arena) : arena_(arena) {}

  std::string_view name() const override { return "prefault"; }
  bool poll() override { return arena_.prefault(); }
  Instant due() const override { return kNever; }

  void sleep() override {
    Doorbell& bell = arena_.prefault_bell();
    bell.arm();
    if (woken_.exchange(false) || arena_.prefault()) return bell.disarm();
    bell.wait(std::chrono::seconds(10));
  }

  void wake() override {
    woken_ = true;
    arena_.prefault_bell().ring();
  }

 private:
  Arena& arena_;
  std::atomic<bool> woken_ = false;
};

std::vector<std::unique_ptr<Worker>> make_workers(NodeState& node) {
  std::vector<std::unique_ptr<Worker>> workers;
  workers.reserve(node.settings.workers);
  for (unsigned number = 0; number < node.settings.workers; ++number)
    workers.push_back(std::make_unique<Worker>(node, number));
  for (const auto& worker : workers)
    worker->telemetry().configure(node.world.procedures, node.settings.slow_call);
  return workers;
}

}  // namespace

struct Node::Parts final : GateListener {
  Parts(const ClusterSettings& cluster, const NodeSettings& self,
        const NodeEnvironment& environment)
      : node(cluster, self, environment, *this),
        workers(make_workers(node)),
        log(node),
        maintenance(node, workers),
        agent(node, log, maintenance, workers),
        prefaulter(environment.arena),
        actors{&agent, &agent.mesh_runner(), &log, &maintenance} {
    node.maintenance = &maintenance;
    for (const auto& worker : workers) node.workers.push_back(worker.get());
    actors.insert(actors.end(), node.workers.begin(), node.workers.end());
    if (environment.prefaults) actors.push_back(&prefaulter);
  }

  void send_want(ViewNumber view, Epoch epoch) override { agent.send_want(view, epoch); }
  void send_vote(ViewNumber view, Epoch epoch, bool want_next, bool drained) override {
    agent.send_vote(view, epoch, want_next, drained);
  }
  void wake_workers() override {
    for (const auto& worker : workers) worker->wake();
  }
  void wake_log() override { log.wake(); }

  NodeState node;
  std::vector<std::unique_ptr<Worker>> workers;
  LogWriter log;
  Maintenance maintenance;
  Agent agent;
  Prefaulter prefaulter;
  std::vector<Actor*> actors;
  std::atomic<unsigned> calls_without_home = 0;
};

Node::Node(const ClusterSettings& cluster, const NodeSettings& self,
           const NodeEnvironment& environment)
    : parts_(std::make_unique<Parts>(cluster, self, environment)) {}

Node::~Node() = default;

std::span<Actor* const> Node::actors() const { return parts_->actors; }

std::vector<Handoff*> Node::handoffs() const {
  std::vector<Handoff*> all;
  all.reserve(parts_->workers.size());
  for (const auto& worker : parts_->workers) all.push_back(&worker->handoff());
  return all;
}

void Node::submit(std::span<Call* const> calls) {
  for (Call* call : calls) reset_reply(*call);
  const auto& workers = parts_->workers;
  if (workers.size() == 1) return workers.front()->submit(calls);
  std::vector<std::vector<Call*>> shares(workers.size());
  for (Call* call : calls) {
    shares[call->home ? parts_->agent.worker_of(*call->home)
                      : parts_->calls_without_home++ % workers.size()]
        .push_back(call);
  }
  for (size_t number = 0; number < workers.size(); ++number) {
    if (!shares[number].empty()) workers[number]->submit(shares[number]);
  }
}

void Node::leave() { parts_->agent.leave(); }

Result<void> Node::record_stop() { return parts_->node.world.storage.record_stop(); }

std::optional<Result<void>> Node::exit_status() const { return parts_->node.exit_status(); }

bool Node::serving() const { return parts_->agent.serving(); }

NodeCounters Node::counters() const {
  NodeCounters total;
  for (const auto& worker : parts_->workers) total += worker->counters();
  return total;
}

const CacheMetrics& Node::cache_metrics() const { return parts_->node.cache_metrics; }

MemoryBudget& Node::memory() const { return parts_->node.memory; }

NodeReadings Node::readings() const {
  NodeReadings readings{parts_->log.measures(), parts_->node.gate.entered(),
                        parts_->node.gate.committed(), parts_->agent.clock_error()};
  for (const auto& worker : parts_->workers) readings.measures += worker->telemetry().measures();
  return readings;
}

}  // namespace tactus
