#include "bench/driver/benchmark.h"

#include "bench/driver/dataset.h"

namespace tactus::bench {
namespace {

// The length assumed for a run that is bounded by its number of calls.
constexpr Duration kLengthUnknown = std::chrono::minutes(10);

// A shorter run reports no counters of the nodes. Those are as old as the last heartbeat, which
// would distort them.
constexpr Duration kShortestCountedRun = std::chrono::seconds(1);

Result<Effects> measure(Cluster& cluster, const Workload& workload) {
  Progress progress("reading the stored counts");
  Inspector inspector(cluster, progress);
  return workload.measure(inspector);
}

Result<Effects> check(Cluster& cluster, const Workload& workload, Results& results) {
  Progress progress("checking " + results.workload.name);
  Inspector inspector(cluster, progress);
  const std::vector<TableInfo>& tables = results.workload.tables;
  for (size_t i = 0; i < tables.size(); ++i) {
    progress.show(static_cast<double>(i) / static_cast<double>(tables.size()), "copies");
    TACTUS_TRY(inspector.check_copies(tables[i].name));
  }
  TACTUS_TRY_ASSIGN(const Effects stored, workload.check(inspector));
  results.problems = std::move(inspector.problems);
  results.copies_compared = inspector.copies_compared();
  progress.finish();
  return stored;
}

// Checks the stored data, and then ends the run's registration. That must last until the data has
// been read, so that a run which starts meanwhile is noticed.
Result<Verdict> judge(Cluster& cluster, const Workload& workload, const Effects& before,
                      RunRegistration& registration, Results& results) {
  const Result<Effects> after = check(cluster, workload, results);
  const Result<bool> alone = registration.leave();
  TACTUS_TRY(after);
  TACTUS_TRY(alone);
  if (*alone) {
    compare_effects(results.workload, results.run, before, *after, results.problems);
  } else {
    note("another run may have used this data; stored counts are not compared with the replies");
  }
  return results.problems.count() == 0 ? Verdict::kOk : Verdict::kFailed;
}

std::optional<Error> failure_of(const Results& results) {
  const Tally& tally = results.run.tally;
  if (const std::optional<Error> fault = tally.fault()) {
    return Error{fault->code, "the run stopped at a call that failed: " + fault->message};
  }
  if (results.check == Verdict::kFailed) {
    return Error{ErrorCode::kCorrupt, "the check failed: " + results.problems.described().front()};
  }
  if (results.run.interrupted) return Error{ErrorCode::kAborted, "the run was interrupted"};
  if (tally.committed() == 0 && (!tally.failures.empty() || results.run.lost_intervals > 0)) {
    return Error{ErrorCode::kUnavailable,
                 "no transaction committed: " + (tally.failures.empty()
                                                     ? "the workers did not answer"
                                                     : tally.failures.begin()->second.example)};
  }
  return std::nullopt;
}

// Calls `visit(first, last)` for each node that ran from one reading to the other.
void for_each_lasting(const ClusterStatus& before, const ClusterStatus& after, const auto& visit) {
  for (const NodeStatus& first : before.nodes) {
    for (const NodeStatus& last : after.nodes) {
      if (last.id == first.id && last.pid == first.pid && last.commits >= first.commits)
        visit(first, last);
    }
  }
}

}  // namespace

std::string_view name_of(Verdict verdict) {
  constexpr std::array<std::string_view, 4> kNames{"ok", "failed", "skipped", "unfinished"};
  return kNames[raw(verdict)];
}

double Results::txn_per_s() const {
  if (run.elapsed == Duration::zero()) return 0;
  return static_cast<double>(run.tally.committed()) / in_seconds(run.elapsed);
}

std::optional<FabricUse> fabric_use(const ClusterStatus& before, const ClusterStatus& after) {
  NodeStatus sum;
  for_each_lasting(before, after, [&](const NodeStatus& first, const NodeStatus& last) {
    for (const auto count :
         {&NodeStatus::commits, &NodeStatus::messages, &NodeStatus::remote_ops,
          &NodeStatus::round_trips, &NodeStatus::verb_reads, &NodeStatus::verb_cases,
          &NodeStatus::verb_sends, &NodeStatus::verb_fences, &NodeStatus::doorbells}) {
      sum.*count += last.*count - first.*count;
    }
  });
  if (sum.commits == 0) return std::nullopt;
  const auto each = [&](uint64_t count) {
    return static_cast<double>(count) / static_cast<double>(sum.commits);
  };
  return FabricUse{each(sum.messages),    each(sum.remote_ops), each(sum.round_trips),
                   each(sum.verb_reads),  each(sum.verb_cases), each(sum.verb_sends),
                   each(sum.verb_fences), each(sum.doorbells)};
}

ConflictCauses conflict_causes(const ClusterStatus& before, const ClusterStatus& after) {
  ConflictCauses causes;
  for_each_lasting(before, after, [&](const NodeStatus& first, const NodeStatus& last) {
    for (const auto& [cause, count] : last.conflicts_by_cause) {
      const auto earlier = first.conflicts_by_cause.find(cause);
      const uint64_t old = earlier == first.conflicts_by_cause.end() ? 0 : earlier->second;
      if (count > old) causes[cause] += count - old;
    }
  });
  return causes;
}

void compare_effects(const Description& workload, const Run& run, const Effects& before,
                     const Effects& after, Problems& problems) {
  const uint64_t unknown = run.tally.failed(ErrorCode::kUnknownOutcome);
  for (size_t i = 0; i < workload.effects.size(); ++i) {
    const EffectKind& kind = workload.effects[i];
    if (kind.name.empty()) continue;
    const auto stored = static_cast<int64_t>(after[i] - before[i]);
    const auto least = static_cast<int64_t>(run.tally.effects[i]);
    const int64_t most = run.lost_intervals > 0
                             ? INT64_MAX
                             : least + static_cast<int64_t>(unknown * kind.most_per_call);
    if (stored < least || stored > most) {
      problems.add("{}: {} acknowledged, but {} stored", kind.name, least, stored);
    }
  }
}

Result<Results> benchmark(Cluster& cluster, const Workload& workload, const Plan& plan,
                          const Steps& steps) {
  Results results{workload.describe(), plan, cluster.status()};
  TACTUS_TRY(ensure_loaded(cluster, workload, steps.reload));
  const Duration expected =
      plan.calls == UINT64_MAX ? plan.length : std::min(plan.length, kLengthUnknown);
  TACTUS_TRY_ASSIGN(RunRegistration registration,
                    RunRegistration::enter(cluster, results.workload.dataset, expected));
  Effects before{};
  if (!steps.skip_check) {
    TACTUS_TRY_ASSIGN(before, measure(cluster, workload));
  }
  const Result<ClusterStatus> at_start = cluster.client().status();
  TACTUS_TRY_ASSIGN(results.run, run_calls(cluster, results.workload, plan));
  if (at_start.ok() && results.run.elapsed >= kShortestCountedRun) {
    const Result<ClusterStatus> at_end = cluster.client().status();
    if (at_end.ok()) {
      results.per_txn = fabric_use(*at_start, *at_end);
      results.conflict_causes = conflict_causes(*at_start, *at_end);
    }
  }

  if (steps.skip_check) {
    const Result<bool> left = registration.leave();
    results.failure = left.ok() ? failure_of(results) : left.error();
    return results;
  }
  const Result<Verdict> verdict = judge(cluster, workload, before, registration, results);
  results.check = verdict.ok() ? *verdict : Verdict::kUnfinished;
  results.failure = failure_of(results);
  if (!results.failure && !verdict.ok()) {
    results.failure = {verdict.error().code,
                       "the check did not finish: " + verdict.error().message};
  }
  return results;
}

}  // namespace tactus::bench
