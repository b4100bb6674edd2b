#include "tests/sim/poison.h"

#include <csignal>

#include "server/node/calls/plugin_context.h"
#include "tests/sim/chaos_points.h"
#include "tests/sim/workload/program.h"

namespace tactus::sim {
namespace {

constexpr std::string_view kPoison = "sim.poison";
constexpr std::string_view kCallsPoison = "sim.calls_poison";
constexpr Duration kPatience = std::chrono::seconds(30);

Outcome poison(Context& txn, Args /*args*/) {
  const Table table = workload::kTables[0].name;
  txn.get(table, workload::key_text(0));
  txn.put(table, workload::key_text(0), "poison");
  static_cast<PluginContext&>(txn).crash({PluginFault::Kind::kSignal, SIGSEGV});
}

Outcome calls_poison(Context& txn, Args args) {
  (void)txn.call(kPoison, args);
  return txn.commit();
}

}  // namespace

Poison::Poison(TestBed& bed) : bed_(bed), client_(bed.add_client(Streams::kReliable)) {
  bed.cluster.procedures().add_procedure(kPoison, poison);
  bed.cluster.procedures().add_procedure(kCallsPoison, calls_poison);
}

void Poison::spread() {
  Random& random = bed_.world.random();
  bed_.world.note("a procedure that crashes is called");
  bed_.world.run_until([&] { return bed_.cluster.enable_procedure(std::string(kPoison)); },
                       bed_.shape.cluster.heartbeat * 5);
  for (uint64_t calls = pick(random, {1U, 2U, 12U}); calls > 0; --calls)
    send(static_cast<unsigned>(random.below(bed_.shape.cluster.partitions)));
}

void Poison::spread_and_check() {
  await_replies();
  const unsigned ended_before = bed_.cluster.nodes_ended_by_crashes();
  const uint64_t crashes_at_first = crashes();
  spread();
  await_replies();
  bed_.world.run_for(bed_.shape.cluster.failure_timeout);
  if (bed_.cluster.nodes_ended_by_crashes() > ended_before + 1)
    throw Violation("one procedure's crashes have ended more than one node");

  if (bed_.world.random().chance(0.5)) {
    for (unsigned index = 0; index < bed_.shape.coordinators; ++index) {
      bed_.cluster.crash_coordinator(index);
      bed_.cluster.start_coordinator(index);
    }
  }
  // The calls race with the return of the node that ended.
  const uint64_t crashes_before = crashes();
  // A node that is short of memory may have refused every call before it ran.
  const bool is_disabled = crashes_before > crashes_at_first;
  for (unsigned partition = 0; partition < bed_.shape.cluster.partitions; ++partition)
    send(partition);
  bed_.cluster.await_health();
  for (unsigned partition = 0; partition < bed_.shape.cluster.partitions; ++partition)
    send(partition);
  await_replies();
  if (is_disabled && crashes() != crashes_before) throw Violation("a disabled procedure has run");
}

void Poison::send(unsigned partition) {
  client_.send({.procedure = bed_.world.random().chance(0.7) ? kPoison : kCallsPoison,
                .argument = fmt::format("poison {}", ++sent_),
                .delivery = Delivery::kExactlyOnce,
                .partition = partition},
               [this](const CallResult& reply) {
                 ++answered_;
                 if (!reply.error) bed_.world.fail("a call of a procedure that crashes succeeded");
               });
}

void Poison::await_replies() {
  const Instant deadline = bed_.world.now() + kPatience;
  while (!bed_.world.run_until([this] { return answered_ == sent_; },
                               bed_.shape.cluster.failure_timeout)) {
    bed_.cluster.await_health();
    if (bed_.world.now() > deadline) throw Violation("stuck: a call that crashed never ends");
  }
}

uint64_t Poison::crashes() const {
  const auto points = state_points();
  const auto place =
      std::ranges::find(points, std::string_view("procedure.crashed"), &StatePoint::name);
  return bed_.chaos.counts().at(place - points.begin());
}

}  // namespace tactus::sim
