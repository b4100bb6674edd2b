#include "tests/sim/simulation.h"

#include <algorithm>

#include "common/routing.h"
#include "tests/sim/faults.h"
#include "tests/sim/history/checker.h"

namespace tactus::sim {
namespace {

using namespace std::chrono_literals;
using workload::Rows;

constexpr Duration kStuckAfter = 30s;

std::string describe_difference(const Rows& one, const Rows& other) {
  const auto [left, right] = std::ranges::mismatch(one, other);
  const bool left_first = right == other.end() || (left != one.end() && *left < *right);
  const auto& place = left_first ? left->first : right->first;
  const auto value_in = [&](const Rows& rows) {
    return rows.contains(place) ? quote(rows.at(place)) : "nothing";
  };
  return fmt::format("key {} of table {} holds {} and {}", quote(place.second),
                     workload::kTables.at(place.first).name, value_in(one), value_in(other));
}

class Simulation {
 public:
  Simulation(uint64_t seed, const Overrides& overrides)
      : bed_(seed, shape_of(seed, overrides)),
        operator_(bed_.add_client(Streams::kReliable)),
        sessions_(bed_),
        faults_(bed_, sessions_) {}

  Report run() {
    Report report{describe(shape_, sessions_.generator().describe())};
    world_.note("{}", report.shape);
    try {
      run_and_check();
    } catch (const Violation& violation) {
      report.violation = violation.what();
      world_.note("{}{}", violation.what(), bed_.network.describe_unanswered());
    }
    report.trace = world_.trace();
    report.steps = world_.steps();
    report.transactions = sessions_.records().size();
    report.committed = std::ranges::count_if(sessions_.records(), [](const auto& record) {
      return record.transaction.fate == history::Fate::kCommitted;
    });
    report.conflicts = cluster_.counters().conflicts;
    report.views = cluster_.status().view;
    report.reached = bed_.chaos.counts();
    return report;
  }

 private:
  void run_and_check() {
    const uint64_t first_view = start();
    faults_.run();
    world_.note("the faults have stopped");
    finish_calls();
    if (shape_.faults == 0 && cluster_.status().view != first_view) {
      throw Violation("false failover: the membership changed with no fault");
    }
    Rows rows = read_everything();
    check_history(rows);
    check_progress();
    if (shape_.faults == 0) return;
    if (shape_.cluster.replicas == 1) give_up_a_node(rows);
    if (world_.random().chance(0.5)) return;
    faults_.crash_all();
    faults_.restart_all();
    if (const Rows recovered = read_everything(); recovered != rows) {
      throw Violation("a restart changed the data: " + describe_difference(rows, recovered));
    }
  }

  // It comes after the check of the history, which would object to the rows that are lost.
  void give_up_a_node(Rows& rows) {
    const std::vector<size_t> lost = faults_.abandon_node();
    if (lost.empty()) return;
    std::erase_if(rows, [&](const auto& row) {
      const auto& [table, key] = row.first;
      const PartitionId partition = partition_of(workload::kTables.at(table).options, key,
                                                 hash_key(key), shape_.cluster.partitions);
      return std::ranges::count(lost, raw(partition)) != 0;
    });
    if (const Rows rest = read_everything(); rest != rows)
      throw Violation("giving up a node changed other rows: " + describe_difference(rows, rest));
  }

  uint64_t start() {
    Random& random = world_.random();
    for (unsigned index = 0; index < shape_.coordinators; ++index) {
      world_.after(any_scale(random, 1us, 2ms),
                   [this, index] { cluster_.start_coordinator(index); });
    }
    for (unsigned index = 0; index < shape_.nodes; ++index) {
      world_.after(any_scale(random, 1us, 2ms),
                   [this, index] { cluster_.start(cluster_.machines()[index]); });
    }
    world_.run_for(3ms);
    const uint64_t view = cluster_.await_health().view;
    if (const CallResult reply =
            ask({{.procedure = workload::kSetUp, .delivery = Delivery::kExactlyOnce}}).front();
        reply.error) {
      throw Violation("cannot create the tables: " + reply.error->message);
    }
    // Leases are used only once the heartbeats have put a bound on the clocks.
    world_.run_for(shape_.cluster.heartbeat * random.below(10));
    return view;
  }

  // A node may still stop because of an earlier fault, and then has to be restarted.
  void await(const std::function<bool()>& done) {
    const Instant deadline = world_.now() + kStuckAfter;
    while (!world_.run_until(done, shape_.cluster.failure_timeout)) {
      stop_outsiders(cluster_.await_health());
      if (world_.now() > deadline) throw Violation("stuck: some calls never end");
    }
  }

  // A node that was removed while out of touch is not dismissed, and never learns whether its last
  // epochs committed. Its clients have gone elsewhere, but it keeps their calls until it is
  // stopped.
  void stop_outsiders(const Status& status) {
    for (Machine& machine : cluster_.machines()) {
      if (std::ranges::count(status.members, machine.id) == 0) cluster_.crash(machine);
    }
  }

  void finish_calls() {
    await([&] { return sessions_.idle() && bed_.calls_have_ended(); });
  }

  std::vector<CallResult> ask(const std::vector<CallSpec>& requests) {
    std::vector<CallResult> replies(requests.size());
    for (size_t index = 0; index < requests.size(); ++index) {
      operator_.send(requests[index],
                     [&replies, index](const CallResult& reply) { replies[index] = reply; });
    }
    finish_calls();
    return replies;
  }

  Rows read_everything() {
    constexpr int kAttempts = 20;
    std::string failure;
    for (int attempt = 0; attempt < kAttempts; ++attempt) {
      Result<Rows> rows = compare_copies(cluster_.await_health());
      if (rows.ok()) return std::move(rows).value();
      failure = rows.error().message;
      // Snapshots may expire before any dump can be made of them.
      if (attempt == kAttempts / 2 && shape_.snapshots_expire) cluster_.relax_settings();
    }
    throw Violation("cannot read the final state: " + failure);
  }

  // Fails if the membership changes meanwhile.
  Result<Rows> compare_copies(const Status& status) {
    const CallResult opened = ask({{.kind = wire::CallKind::kOpenSnapshot}}).front();
    if (opened.error) return *opened.error;
    std::vector<CallSpec> requests;
    for (size_t partition = 0; partition <= status.copies.size(); ++partition) {
      const bool everywhere = partition == status.copies.size();
      for (const NodeId node : everywhere ? status.members : status.copies[partition]) {
        requests.push_back({.procedure = workload::kDump,
                            .argument = std::to_string(everywhere ? raw(kEverywhere) : partition),
                            .at = {raw(opened.epoch), raw(node)}});
      }
    }
    const std::vector<CallResult> replies = ask(requests);
    Rows all;
    for (size_t index = 0, primary = 0; index < replies.size(); ++index) {
      if (replies[index].error) return *replies[index].error;
      if (requests[index].argument != requests[primary].argument) primary = index;
      Rows rows = workload::decode_dump(replies[index].value);
      if (const Rows first = workload::decode_dump(replies[primary].value); rows != first) {
        throw Violation(fmt::format("copies differ: on nodes {} and {}, {}",
                                    requests[primary].at.node, requests[index].at.node,
                                    describe_difference(first, rows)));
      }
      all.merge(rows);
    }
    return all;
  }

  void check_history(const Rows& final_rows) {
    const Result<history::History> history =
        workload::history_of(sessions_.records(), final_rows, sessions_.tick());
    if (!history.ok()) throw Violation("malformed reply: " + history.error().message);
    if (const std::optional<history::Anomaly> anomaly = history::check(*history)) {
      for (const workload::Record& record : sessions_.records()) log_debug("{}", describe(record));
      throw Violation(fmt::format("{}: {}", name_of(anomaly->kind), anomaly->evidence));
    }
  }

  // A cluster that refused everything would pass the other checks. Over half of the writes
  // commit in nearly every seed that has the memory for them and remembers their outcomes.
  void check_progress() {
    size_t tried = 0;
    size_t committed = 0;
    for (const workload::Record& record : sessions_.records()) {
      if (std::ranges::none_of(record.program.steps, workload::writes)) continue;
      ++tried;
      committed += record.transaction.fate == history::Fate::kCommitted ? 1 : 0;
    }
    // Its sessions give up early, so one outage at the start can take nearly all of a few writes.
    constexpr size_t kFewWrites = 64;
    if (shape_.forgets_outcomes() && tried < kFewWrites) return;
    const size_t least_percent = shape_.forgets_outcomes() ? 5 : 33;
    if (committed * 100 < tried * least_percent) {
      throw Violation(
          fmt::format("too little committed: {} of {} transactions that write", committed, tried));
    }
  }

  TestBed bed_;
  const Shape& shape_ = bed_.shape;
  World& world_ = bed_.world;
  Cluster& cluster_ = bed_.cluster;
  SimClient& operator_;  // Creates the tables and reads the final state.
  Sessions sessions_;
  Faults faults_;
};

}  // namespace

Report simulate(uint64_t seed, const Overrides& overrides) {
  return Simulation(seed, overrides).run();
}

}  // namespace tactus::sim
