// fault_load: runs random transactions on a real cluster, and checks their history.
//
// It answers each line of input with how many writes that began after the last "mark" line have
// been acknowledged. At the end of its input it reads the whole database, and prints a summary or
// exits with the anomaly.

#include <cstdio>
#include <iostream>
#include <mutex>
#include <thread>

#include "common/config/flags.h"
#include "common/log.h"
#include "tactus/client.h"
#include "tests/sim/history/checker.h"
#include "tests/sim/workload/generator.h"
#include "tests/sim/workload/recorder.h"

namespace tactus::workload {
namespace {

using namespace std::chrono_literals;
using history::Fate;

// Longer than any fault, so a call with this deadline has no excuse for failing.
constexpr Duration kPatience = 150s;
constexpr std::string_view kCommitsTable = "commits";

Error violation(std::string message) { return {ErrorCode::kCorrupt, std::move(message)}; }

struct PlannedCall {
  Record record;
  std::string_view procedure = kRun;
  CallOptions options;
};

class Load {
 public:
  Load(Client& client, uint64_t seed, unsigned partitions)
      : client_(client), partitions_(partitions), generator_(seed) {}

  // One client's work, until it is stopped or something is wrong.
  void run_session(const std::stop_token& stop, uint64_t seed, Duration pause) {
    Random random(seed);
    for (uint64_t commits = 0; !stop.stop_requested();) {
      const Result<void> done =
          random.chance(0.1) ? commit_next(std::to_string(seed), commits++) : call(random);
      if (!done.ok()) {
        const std::lock_guard lock(mutex_);
        if (outcome_.ok()) outcome_ = done;
        return;
      }
      std::this_thread::sleep_for(pause * 2 * random.fraction());
    }
  }

  void mark() {
    const std::lock_guard lock(mutex_);
    mark_ = ++clock_;
    writes_since_mark_ = 0;
  }

  Result<uint64_t> writes_since_mark() {
    const std::lock_guard lock(mutex_);
    TACTUS_TRY(outcome_);
    return writes_since_mark_;
  }

  // Once the sessions have ended.
  Result<std::string> check() {
    TACTUS_TRY(outcome_);
    const uint64_t final_time = ++clock_;
    Result<Rows> rows = read_everything();
    const Instant deadline = host_clock().now() + kPatience;
    while (!rows.ok() && is_retryable(rows.error().code) && host_clock().now() < deadline) {
      rows = read_everything();
    }
    TACTUS_TRY(rows);
    TACTUS_TRY_ASSIGN(const history::History history, history_of(records_, *rows, final_time));
    if (const std::optional<history::Anomaly> anomaly = history::check(history)) {
      return violation(fmt::format("{}: {}", name_of(anomaly->kind), anomaly->evidence));
    }
    const auto count = [&](Fate fate) {
      return std::ranges::count(records_, fate, [](const auto& r) { return r.transaction.fate; });
    };
    return fmt::format(R"({{"committed":{},"failed":{},"unknown":{},"workload":"{}"}})",
                       count(Fate::kCommitted), count(Fate::kFailed), count(Fate::kUnknown),
                       generator_.describe());
  }

 private:
  PlannedCall plan(Random& random) {
    const std::lock_guard lock(mutex_);
    PlannedCall call;
    Program& program = call.record.program;
    call.options.home = Home::of_partition(static_cast<unsigned>(random.below(partitions_)));
    // Short deadlines keep new calls coming while others wait for a node that cannot answer.
    if (random.chance(0.5))
      call.options.timeout = std::chrono::milliseconds(random.between(5, 400));
    if (random.chance(0.2)) {
      program = random.chance(0.2) ? generator_.audit() : generator_.reading();
      call.options.delivery = Delivery::kReadOnly;
      if (random.chance(0.5)) call.procedure = kRunReadOnly;
    } else {
      program = generator_.writing();
      if (random.chance(0.2)) call.options.delivery = Delivery::kAtMostOnce;
      // Nothing overwrites a receipt, so it also shows a loss that later writes would hide.
      program.leaves_receipt = !must_succeed(call.options) || random.chance(0.5);
      if (random.chance(0.3)) call.procedure = random.chance(0.7) ? kRunDeclared : kRunSnapshot;
    }
    if (call.procedure == kRunReadOnly || call.procedure == kRunSnapshot) {
      call.record.transaction.isolation = history::Isolation::kSnapshot;
    }
    call.record.transaction.time.first = ++clock_;
    return call;
  }

  static bool must_succeed(const CallOptions& options) {
    return !options.timeout && options.delivery != Delivery::kAtMostOnce;
  }

  Result<void> call(Random& random) {
    auto [record, procedure, options] = plan(random);
    const Reply reply = client_.call(procedure, {encode(record.program)}, options);
    const std::lock_guard lock(mutex_);
    history::Transaction& transaction = record.transaction;
    transaction.time.last = ++clock_;
    record.reply = reply.ok() ? *reply : reply.error().message;
    const auto failed_with = [&](ErrorCode code) {
      return !reply.ok() && reply.error().code == code;
    };
    record.scratch_was_missing =
        failed_with(ErrorCode::kNotFound) && record.program.steps.front().table == kScratch;

    if (reply.ok() || failed_with(ErrorCode::kAborted) || record.scratch_was_missing) {
      // A call that was sent again may have committed before the epoch of its reply.
      const bool sent_once = options.delivery == Delivery::kAtMostOnce;
      transaction.epochs = {sent_once ? reply.epoch : 0, reply.epoch};
      if (reply.ok() && record.program.leaves_receipt && transaction.time.first > mark_) {
        ++writes_since_mark_;
      }
    } else if (!must_succeed(options) && failed_with(ErrorCode::kUnknownOutcome)) {
      transaction.fate = Fate::kUnknown;
    } else if (!must_succeed(options) && is_retryable(reply.error().code)) {
      transaction.fate = Fate::kFailed;
    } else {
      return violation(fmt::format("T{}, a call of {}, ended with {}: {}", record.program.id,
                                   procedure, name_of(reply.error().code), record.reply));
    }
    records_.push_back(std::move(record));
    return {};
  }

  // An interactive transaction, on a row that counts one session's commits.
  Result<void> commit_next(const std::string& key, uint64_t commits) {
    return client_.transact([&](Transaction& txn) -> Result<void> {
      const std::string stored = txn.get(kCommitsTable, key).value_or("0");
      if (stored != std::to_string(commits)) {
        return violation(fmt::format("{} commits were acknowledged, not {}", commits, stored));
      }
      txn.add(kCommitsTable, key, 1);
      return {};
    });
  }

  Result<Rows> read_everything() {
    TACTUS_TRY_ASSIGN(const Snapshot snapshot, client_.snapshot());
    TACTUS_TRY_ASSIGN(const CopyCheck copies, snapshot.check_copies());
    if (!copies.differences.empty()) return violation(copies.differences.front());
    Rows rows;
    for (unsigned table = 0; table < kTables.size(); ++table) {
      const Result<void> walked =
          snapshot.walk(kTables[table].name, [&](std::string_view key, std::string_view value) {
            rows[{table, std::string(key)}] += value;  // A row that comes twice becomes garbage.
            return true;
          });
      if (!walked.ok() && (table != kScratch || walked.error().code != ErrorCode::kNotFound)) {
        return walked.error();
      }
    }
    return rows;
  }

  Client& client_;
  const unsigned partitions_;

  std::mutex mutex_;
  Generator generator_;
  std::vector<Record> records_;
  Result<void> outcome_;
  uint64_t clock_ = 0;
  uint64_t mark_ = 0;
  uint64_t writes_since_mark_ = 0;
};

struct Options {
  std::string cluster;
  uint64_t seed = 1;
  unsigned sessions = 8;
  Duration pause = 20ms;
};

void answer(const std::string& line) {
  std::puts(line.c_str());
  std::fflush(stdout);
}

Result<void> run(const Options& options) {
  TACTUS_TRY_ASSIGN(Client client,
                    Client::connect({.cluster = options.cluster, .timeout = kPatience}));
  TACTUS_TRY(client.call(kSetUp));
  TACTUS_TRY(client.ensure_table(kCommitsTable));
  TACTUS_TRY_ASSIGN(const ClusterStatus status, client.status());
  Load load(client, options.seed, static_cast<unsigned>(status.partitions.size()));
  std::vector<std::jthread> sessions;
  sessions.reserve(options.sessions);
  for (unsigned number = 0; number < options.sessions; ++number) {
    sessions.emplace_back([&, number](const std::stop_token& stop) {
      load.run_session(stop, mix(options.seed) + number, options.pause);
    });
  }
  for (std::string line; std::getline(std::cin, line);) {
    if (line == "mark") load.mark();
    const Result<uint64_t> writes = load.writes_since_mark();
    if (writes.ok()) {
      answer(fmt::format(R"({{"writes":{}}})", *writes));
      continue;
    }
    // Other sessions may be waiting for a cluster that the driver has stopped.
    log_warning("{}", writes.error().message);
    std::_Exit(kExitFailed);
  }
  sessions.clear();
  TACTUS_TRY_ASSIGN(const std::string summary, load.check());
  answer(summary);
  return {};
}

}  // namespace
}  // namespace tactus::workload

int main(int argc, char** argv) {
  using namespace tactus;
  workload::Options options;
  Flags flags("fault_load", "Runs random transactions until its input ends, and checks them.");
  flags.option("--cluster", options.cluster, "The coordinators").required();
  flags.option("--seed", options.seed, "Chooses the workload");
  flags.option("--sessions", options.sessions, "Calls in flight", 1, 256);
  flags.option("--pause", options.pause, "A session's mean wait between calls");
  if (const std::optional<int> status = flags.parse(argc, argv)) return *status;
  const Result<void> outcome = workload::run(options);
  return outcome.ok() ? kExitDone : flags.failure(outcome.error());
}
