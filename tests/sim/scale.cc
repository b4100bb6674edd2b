#include "tests/sim/scale.h"

#include <cstdio>

#include "common/routing.h"
#include "server/procedure/system_context.h"
#include "tests/sim/test_bed.h"

namespace tactus::sim {
namespace {

using namespace std::chrono_literals;

constexpr unsigned kPartitionsPerNode = 4;
constexpr unsigned kAccountsPerPartition = 256;
constexpr unsigned kSessionsPerNode = 32;
constexpr double kRemoteChance = 0.1;
constexpr unsigned kWarmUpEpochs = 5;
constexpr unsigned kMeasuredEpochs = 30;
constexpr unsigned kIdleEpochs = 10;
constexpr unsigned kMostSealsPerWorker = 3;
constexpr unsigned kMostCommitMessagesPerNode = 4;  // The two phases, each with its answer.
constexpr Duration kStuckAfter = 10s;

constexpr std::string_view kTable = "accounts";
constexpr size_t kKeyBytes = 3;  // The partition in two, and the account in one.

std::string key_of(uint64_t partition, uint64_t account) {
  return {static_cast<char>(partition >> 8), static_cast<char>(partition),
          static_cast<char>(account)};
}

Outcome create(Context& txn, Args /*args*/) {
  TACTUS_TRY(SystemContext::of(txn).create_table(
      kTable, {IndexKind::kHash, Partitioning::kByPrefix, kKeyBytes - 1}));
  return txn.commit();
}

Outcome open_accounts(Context& txn, Args args) {
  for (unsigned account = 0; account < kAccountsPerPartition; ++account) {
    txn.put(kTable, key_of(std::stoul(std::string(args[0])), account), "500000");
  }
  return txn.commit();
}

Outcome transfer(Context& txn, Args args) {
  for (const auto& [key, amount] :
       {std::pair{args[0].substr(0, kKeyBytes), -1}, std::pair{args[0].substr(kKeyBytes), 1}}) {
    const int64_t balance = std::stoll(std::string(txn.get(kTable, key).value()));
    txn.put(kTable, key, std::to_string(balance + amount));
  }
  return txn.commit();
}

Outcome do_nothing(Context& txn, Args /*args*/) { return txn.commit(); }

// Steps and syncs take no time, as if each node had a machine to itself, so epoch_min sets the
// pace.
Shape shape_for(unsigned nodes, unsigned workers, ProtocolKind protocol) {
  Shape shape{.nodes = nodes,
              .network = {.delay = {2us, 4us}, .stall_chance = 0, .tear_chance = 0},
              .control = {.min_delay = 20us, .max_delay = 40us},
              .schedule = {.step_cost = 1ns},
              .clients = {.longest_delay = 50us}};
  shape.cluster.protocol = protocol;
  shape.cluster.workers = workers;
  shape.cluster.replicas = std::min(nodes, 2U);
  shape.cluster.partitions = kPartitionsPerNode * nodes;
  shape.cluster.epoch_min = 1ms;
  shape.cluster.memory_limit = kAmpleMemory;
  return shape;
}

struct Counts {
  double epochs = 0;
  double commits = 0;
  double messages = 0;
  double remote_ops = 0;
  double round_trips = 0;
  double control_messages = 0;

  Counts operator-(const Counts& earlier) const {
    return {epochs - earlier.epochs,           commits - earlier.commits,
            messages - earlier.messages,       remote_ops - earlier.remote_ops,
            round_trips - earlier.round_trips, control_messages - earlier.control_messages};
  }
};

class Trial {
 public:
  explicit Trial(const Shape& shape)
      : bed_(1, shape), operator_(bed_.add_client(Streams::kReliable)) {
    cluster_.procedures().add_procedure("scale.create", create, {});
    cluster_.procedures().add_procedure("scale.open_accounts", open_accounts, {});
    cluster_.procedures().add_procedure("scale.transfer", transfer, {});
    cluster_.procedures().add_procedure("scale.do_nothing", do_nothing, {});
  }

  void start() {
    cluster_.start_coordinator(0);
    for (unsigned index = 0; index < shape_.nodes; ++index)
      cluster_.start(cluster_.machines()[index]);
    cluster_.await_health();
    send(operator_, {.procedure = "scale.create"});
    await_replies();
    for (unsigned partition = 0; partition < shape_.cluster.partitions; ++partition) {
      send(operator_, {.procedure = "scale.open_accounts",
                       .argument = std::to_string(partition),
                       .partition = home_of(partition)});
    }
    await_replies();
    // Leases are used only once the heartbeats have put a bound on the clocks.
    world_.run_for(3 * shape_.cluster.heartbeat);
  }

  // Epochs that one empty transaction asks for.
  Counts run_idle() {
    const Counts before = counts();
    for (unsigned epoch = 0; epoch < kIdleEpochs; ++epoch) {
      send(operator_, {.procedure = "scale.do_nothing", .at = {.node = 1}});
      await_replies();
    }
    return counts() - before;
  }

  Counts run_loaded() {
    for (unsigned session = 0; session < kSessionsPerNode * shape_.nodes; ++session)
      keep_transferring(bed_.add_client(Streams::kReliable), session % shape_.cluster.partitions);
    run_epochs(kWarmUpEpochs);
    const Counts before = counts();
    run_epochs(kMeasuredEpochs);
    return counts() - before;
  }

 private:
  unsigned home_of(uint64_t partition) const {
    return raw(partition_of_prefix(key_of(partition, 0).substr(0, kKeyBytes - 1),
                                   shape_.cluster.partitions));
  }

  void send(SimClient& client, CallSpec call, std::function<void()> then = {}) {
    call.delivery = Delivery::kAtMostOnce;
    client.send(call, [this, then = std::move(then)](const CallResult& reply) {
      if (reply.error) throw Violation("a transaction failed: " + reply.error->message);
      answered_ = std::max(answered_, reply.epoch);
      if (then) then();
    });
  }

  // Partition p has its primary on node p mod n.
  void keep_transferring(SimClient& client, uint64_t partition) {
    Random& random = world_.random();
    uint64_t other = partition;
    if (shape_.nodes > 1 && random.chance(kRemoteChance)) {
      while (other % shape_.nodes == partition % shape_.nodes)
        other = random.below(shape_.cluster.partitions);
    }
    send(client,
         {.procedure = "scale.transfer",
          .argument = key_of(partition, random.below(kAccountsPerPartition)) +
                      key_of(other, random.below(kAccountsPerPartition)),
          .partition = home_of(partition)},
         [this, &client, partition] { keep_transferring(client, partition); });
  }

  void await(const std::function<bool()>& done) {
    if (!world_.run_until(done, kStuckAfter)) throw Violation("stuck: some calls never end");
  }
  void await_replies() {
    await([this] { return bed_.calls_have_ended(); });
  }
  void run_epochs(unsigned count) {
    await([this, last = Epoch{raw(answered_) + count}] { return answered_ >= last; });
  }

  Counts counts() {
    const NodeCounters nodes = cluster_.counters();
    const SimNetworkCounters& fabric = cluster_.network().counters();
    const auto real = [](uint64_t count) { return static_cast<double>(count); };
    return {real(raw(answered_)),    real(nodes.commits),
            real(fabric.messages),   real(fabric.reads + fabric.cases),
            real(nodes.round_trips), real(cluster_.control().messages_sent())};
  }

  TestBed bed_;
  const Shape& shape_ = bed_.shape;
  World& world_ = bed_.world;
  Cluster& cluster_ = bed_.cluster;
  SimClient& operator_;
  Epoch answered_{};
};

void print_line(const Shape& shape) {
  Trial trial(shape);
  trial.start();
  const Counts idle = trial.run_idle();
  const Counts load = trial.run_loaded();
  fmt::print("| {} | {} | {:.2f} | {:.2f} | {:.2f} | {:.0f} | {:.0f} | {:.0f} | {:.0f} |\n",
             kProtocolNames.at(static_cast<size_t>(shape.cluster.protocol)), shape.nodes,
             load.messages / load.commits, load.remote_ops / load.commits,
             load.round_trips / load.commits, load.commits / load.epochs,
             load.messages / load.epochs, idle.messages / idle.epochs,
             load.control_messages / load.epochs);
  std::fflush(stdout);
  // Votes travel over the fabric or through the coordinator, so both count.
  if ((idle.messages + idle.control_messages) / idle.epochs >
      shape.nodes * (kMostSealsPerWorker * shape.cluster.workers + kMostCommitMessagesPerNode)) {
    throw Violation("the messages that close an epoch grow faster than the nodes");
  }
}

}  // namespace

void print_scale(const Overrides& overrides) {
  const unsigned workers = overrides.workers.value_or(1);
  fmt::print(
      "Simulated. For each node: {} worker(s), {} partitions with a backup elsewhere, {} "
      "sessions.\n"
      "A transaction reads and writes two rows; {:.0f}% have the second on another node.\n\n"
      "| Protocol | Nodes | Messages/txn | One-sided/txn | Round trips/txn | Txns/epoch "
      "| Messages/epoch | Messages/idle epoch | Control messages/epoch |\n"
      "|---|---|---|---|---|---|---|---|---|\n",
      workers, kPartitionsPerNode, kSessionsPerNode, 100 * kRemoteChance);
  for (size_t kind = 0; kind < kProtocolNames.size(); ++kind) {
    const auto protocol = static_cast<ProtocolKind>(kind);
    if (overrides.protocol.value_or(protocol) != protocol) continue;
    for (const unsigned nodes :
         overrides.nodes ? std::vector{*overrides.nodes} : std::vector{4U, 16U, 64U}) {
      print_line(shape_for(nodes, workers, protocol));
    }
  }
}

}  // namespace tactus::sim
