#include "server/node/calls/executor.h"

#include "server/node/calls/call_timer.h"
#include "server/node/calls/outcomes.h"
#include "server/procedure/input_check.h"
#include "server/txn/locking.h"
#include "server/txn/ordered_locking.h"

namespace tactus {
namespace {

constexpr unsigned kConflictsBeforeFallback = 3;
constexpr unsigned kConflictsBeforeGlobalLock = 8;
constexpr Duration kBackOffStep = std::chrono::microseconds(8);
constexpr unsigned kMaxBackOffDoublings = 7;

// A snapshot transaction has no fallback, so several with many rows in common could keep each other
// from their locks for ever. Beyond this many conflicts its back-off grows again, until one of them
// runs alone.
constexpr unsigned kConflictsBeforeLongBackOff = 16;
constexpr unsigned kMoreDoublingsForSnapshots = 5;
constexpr Duration kCommitPoll = std::chrono::microseconds(50);

Error too_old(Epoch snapshot) {
  return {ErrorCode::kTooOld,
          fmt::format("the snapshot of epoch {} has outlived snapshot_max_age "
                      "or the cluster's membership, or a node needed its memory; begin again",
                      raw(snapshot))};
}

ProcedureIsolation isolation_of(const Call& call) {
  return call.routine != nullptr ? call.routine->options.isolation
                                 : ProcedureIsolation::kSerializable;
}

}  // namespace

Executor::Executor(WorkerContext& worker, WorkerProtocol& protocol, CatalogueCache& catalogue,
                   const ProcedureRegistry& procedures, Dispatcher& dispatcher, CallCounts& counts)
    : worker_(worker),

      catalogue_(catalogue),
      procedures_(procedures),
      dispatcher_(dispatcher),
      counts_(counts),
      txn_(worker),
      protocol_(protocol.for_fiber(txn_)),
      context_(txn_, *protocol_, catalogue, procedures),
      plugin_context_(txn_, context_, procedures, dispatcher) {}

void Executor::execute(Call& call) {
  try {
    if (admits(call)) route(call);
    if (txn_.has_grown()) release_memory();
  } catch (const Cancelled&) {
    if (plugin_context_.outlived_view()) {
      reset_reply(call);  // As the start of the next view would have done.
    } else {
      release_locks(txn_);
    }
    dispatcher_.put_back(call);
    throw;
  }
}

bool Executor::admits(Call& call) {
  const ClusterView& view = worker_.view;
  if (call.home && raw(*call.home) >= view.partition_count()) {
    give_up(call, {ErrorCode::kInvalidArgument,
                   fmt::format("there is no partition {}; the cluster has {}", raw(*call.home),
                               view.partition_count())});
  } else if (!call.home && call.identity.client != 0) {
    give_up(call,
            {ErrorCode::kInvalidArgument, "a call with a client identity needs a home partition"});
  } else if (!view.can_run_calls()) {
    dispatcher_.refuse(call,
                       fmt::format("node {} is still copying the catalogue", raw(view.self())));
  } else if (call.home && call.snapshot == Epoch{} && view[*call.home].role != Role::kPrimary) {
    dispatcher_.refuse(call, fmt::format("node {} is not the primary of partition {}",
                                         raw(view.self()), raw(*call.home)));
  } else {
    return true;
  }
  return false;
}

void Executor::route(Call& call) {
  if (call.kind == CallKind::kReleaseSnapshot) {
    worker_.epochs.close_snapshot(call.snapshot);
    call.settled = true;
    return dispatcher_.reply(call);
  }
  if (worker_.scheduler.now() > call.deadline) {
    if (LostConflict::is_carried_by(call)) return give_up(call, *call.error);
    return give_up(call, {call.conflicts > 0 ? ErrorCode::kConflict : ErrorCode::kUnavailable,
                          "the call's deadline passed before it could commit"});
  }
  if (call.kind != CallKind::kRun) {
    call.settled = true;
    return call.kind == CallKind::kOpenSnapshot ? await_snapshot(call) : release(call);
  }
  if (last_routine_ == nullptr || !equal_short(last_routine_->name, call.procedure))
    last_routine_ = procedures_.find(call.procedure);
  call.routine = last_routine_;
  const CallTimer timer(dispatcher_.telemetry(), call.routine, worker_.scheduler,
                        dispatcher_.clock());
  if (call.routine != nullptr && call.routine->job != nullptr) return start_job(call);
  if (call.snapshot != Epoch{}) return read_at(call, call.snapshot);
  const ProcedureIsolation isolation = isolation_of(call);
  const bool needs_snapshot =
      isolation == ProcedureIsolation::kSnapshot || isolation == ProcedureIsolation::kReadOnly;
  if (needs_snapshot && call.own_snapshot == Epoch{}) return await_snapshot(call);
  if (isolation == ProcedureIsolation::kReadOnly) return read_at(call, call.own_snapshot);
  commit(call);
}

void Executor::start_job(Call& call) {
  if (call.identity.resent)
    return give_up(
        call, {ErrorCode::kUnknownOutcome, "the job may have run already, and is not run again"});
  if (call.snapshot != Epoch{})
    return give_up(call, {ErrorCode::kInvalidArgument, "a job cannot run at a snapshot"});
  if (dispatcher_.is_disabled(*call.routine))
    return give_up(call, dispatcher_.disabled().error_for(*call.routine));
  call.arrived = kNever;  // Its transactions are timed instead.
  dispatcher_.start_job(call);
}

// A release that is lost only leaves its outcomes to expire. So it is tried just a few times, and
// its reply, for which a closing client waits, does not wait for its epoch.
void Executor::release(Call& call) {
  call.arrived = kNever;
  last_run_.clear();
  for (unsigned conflicts = 0; conflicts < kConflictsBeforeGlobalLock; back_off(++conflicts)) {
    const Result<Epoch> epoch = attempt(call, {.deadline = call.deadline});
    release_locks(txn_);
    if (epoch.ok()) {
      dispatcher_.outcomes().add(outcome_growth_);
      worker_.gate.want(epoch.value());
      call.epoch = worker_.gate.committed();
      return dispatcher_.reply(call);
    }
    if (epoch.error().code != ErrorCode::kConflict) return give_up(call, epoch.error());
  }
  give_up(call, {ErrorCode::kConflict, "the outcomes are in use, and are left to expire"});
}

// Choosing a snapshot takes an epoch and waits for it, so it holds all that has been acknowledged.
void Executor::await_snapshot(Call& call) {
  const EpochGuard epoch = worker_.epochs.enter(Epoch{});
  worker_.epochs.open_snapshot(epoch);
  if (call.kind == CallKind::kRun) call.own_snapshot = epoch.epoch();
  dispatcher_.await(call, epoch.epoch());
}

void Executor::read_at(Call& call, Epoch snapshot) {
  // The caller may have heard of the commit before this node.
  while (worker_.gate.committed() < snapshot && worker_.versions.is_readable(snapshot))
    worker_.scheduler.sleep(kCommitPoll);
  while (worker_.versions.is_readable(snapshot)) {
    txn_.begin({.snapshot = snapshot, .budgeted = true, .deadline = call.deadline});
    run_procedure(call, /*read_only=*/true);
    if (!Dispatcher::keeps_result(call)) return dispatcher_.put_back(call);
    if (!txn_.lacks_memory()) break;
    if (!await_memory(call)) return;
    call.error.reset();
  }
  if (!worker_.versions.is_readable(snapshot)) {
    call.value.clear();
    call.error = too_old(snapshot);
    reach(worker_.chaos, "versions.snapshot_too_old");
  }
  if (call.own_snapshot != Epoch{}) worker_.epochs.close_snapshot(call.own_snapshot);
  counts_.commits += call.error ? 0 : 1;
  call.epoch =
      call.error && call.error->code == ErrorCode::kTooOld ? worker_.gate.committed() : snapshot;
  call.settled = true;
  dispatcher_.reply(call);
}

void Executor::commit(Call& call) {
  const bool has_snapshot = call.own_snapshot != Epoch{};
  RunMode mode;
  mode.snapshot = has_snapshot ? call.own_snapshot : kLatest;
  mode.speculates = call.conflicts == 0 || !has_snapshot;
  mode.alone = isolation_of(call) == ProcedureIsolation::kAlone;
  mode.budgeted = true;
  mode.deadline = call.deadline;
  last_run_.clear();
  refused_.reset();
  lost_.begin(call);
  // Calls that lost to each other get their new snapshots at the same moment, and would collide
  // again.
  if (has_snapshot && call.conflicts > 0) {
    const unsigned beyond = call.conflicts - std::min(call.conflicts, kConflictsBeforeLongBackOff);
    back_off(call.conflicts, std::min(beyond, kMoreDoublingsForSnapshots));
  }
  for (;;) {
    mode.conflicts = call.conflicts;
    const Result<Epoch> epoch = attempt(call, mode);
    release_locks(txn_);
    if (epoch.ok()) {
      dispatcher_.outcomes().add(outcome_growth_);
      if (has_snapshot) worker_.epochs.close_snapshot(std::exchange(call.own_snapshot, Epoch{}));
      counts_.commits += call.error ? 0 : 1;
      if (call.error && call.error->code == ErrorCode::kConflict)
        dispatcher_.telemetry().note_contention(txn_.last_conflict, catalogue_);
      return dispatcher_.await(call, epoch.value());
    }
    if (std::exchange(lacks_room_, false)) return dispatcher_.put_back(call);
    if (txn_.lacks_memory()) {
      if (!await_memory(call)) return;
      continue;
    }
    if (epoch.error().code != ErrorCode::kConflict && !refused_) {
      refused_ = epoch.error();
      last_run_.clear();
      continue;
    }
    ++call.conflicts;
    ++counts_.conflicts;
    dispatcher_.telemetry().note_conflict(txn_.last_conflict, catalogue_);
    lost_.note(txn_.last_conflict);
    last_run_ = Footprint();
    Footprint footprint = protocol_->note_conflict();
    if (worker_.scheduler.now() > call.deadline)
      return give_up(call, lost_.error(call.conflicts, catalogue_));
    // A snapshot transaction retries with a new snapshot. One that is reporting a refusal keeps its
    // own, because it would otherwise forget the refusal and run into it again.
    if (has_snapshot && !refused_) {
      worker_.epochs.close_snapshot(call.own_snapshot);
      call.error = lost_.error(call.conflicts, catalogue_);  // In case its deadline comes first.
      return await_snapshot(call);
    }
    plan_retry(call, std::move(footprint), mode);
    back_off(call.conflicts);
  }
}

// The more conflicts a call has lost, the more it locks before it runs again.
void Executor::plan_retry(const Call& call, Footprint footprint, RunMode& mode) {
  mode.after_conflict = true;
  mode.speculates &= !txn_.speculation_failed;
  mode.locks_in_order =
      call.conflicts >= kConflictsBeforeFallback || strikes(worker_.chaos, Rarity::kFallback);
  if (!refused_) last_run_ = std::move(footprint);
  if (call.conflicts >=
      shrinkable(worker_.chaos, "txn.conflicts_before_global_lock", kConflictsBeforeGlobalLock)) {
    reach(worker_.chaos, "txn.takes_global_lock");
    add_global_lock(last_run_);
    mode.alone = true;
  }
}

Result<Epoch> Executor::attempt(Call& call, const RunMode& mode) {
  call_ = &call;
  txn_.begin(mode);
  try {
    const bool declares = call.routine != nullptr && call.routine->options.declare != nullptr;
    if (declares && !mode.locks_in_order && !refused_)
      plugin_context_.declare(*call.routine, call.args);
    return protocol_->run(*this, last_run_);
  } catch (const Stopped&) {
    return *txn_.failure;
  }
}

// Follows a run that was stopped because other calls have the node's working memory. Returns false
// if it has answered the call instead.
bool Executor::await_memory(Call& call) {
  call.value.clear();
  call.value.shrink_to_fit();
  release_memory();
  if (txn_.await_memory()) return true;
  give_up(call, {ErrorCode::kUnavailable,
                 fmt::format("the call's deadline passed while it waited for other large "
                             "transactions to free the working memory of node {}",
                             raw(worker_.view.self()))});
  return false;
}

void Executor::release_memory() {
  last_run_ = Footprint();
  protocol_->release_memory();
  txn_.release_memory();
}

void Executor::back_off(unsigned conflicts, unsigned more_doublings) {
  if (conflicts == 1) return worker_.scheduler.yield();
  const Duration most =
      kBackOffStep * (1U << (std::min(conflicts - 2, kMaxBackOffDoublings) + more_doublings));
  worker_.scheduler.sleep(Duration(worker_.random.below(static_cast<uint64_t>(most.count()))));
}

// Replies with an error that depends on no row, and so need not wait for an epoch.
void Executor::give_up(Call& call, Error error) {
  if (call.own_snapshot != Epoch{}) worker_.epochs.close_snapshot(call.own_snapshot);
  call.refusal = Refusal::kNone;
  call.value.clear();
  call.error = std::move(error);
  call.epoch = worker_.gate.committed();
  call.settled = !call.identity.resent;
  dispatcher_.reply(call);
}

// The body of the call's transaction. A procedure's abort is reported only if its reads hold, so
// the transaction then drops its writes and commits like one that only read.
void Executor::run() {
  Call& call = *call_;
  call.refusal = Refusal::kNone;
  call.error.reset();
  call.value.clear();
  call.settled = !call.identity.resent;
  outcome_growth_ = 0;
  if (call.kind == CallKind::kReleaseOutcomes) [[unlikely]] {
    outcome_growth_ = release_outcomes(txn_, context_, call);
    return;
  }
  std::optional<OutcomeRecord> record;
  if (call.identity.client != 0 &&
      record.emplace(txn_, context_, call).answer(call, dispatcher_.outcomes()))
    return;

  if (refused_) {
    call.error = refused_;
  } else {
    run_procedure(call, /*read_only=*/false);
  }
  if (txn_.failure && txn_.failure->code == ErrorCode::kConflict) throw Stopped{};
  lacks_room_ = !Dispatcher::keeps_result(call);
  if (lacks_room_) txn_.stop(conflict());
  if (record) record->enforce_marker(call);
  if (txn_.mode.snapshot != kLatest) check_snapshot(call);
  if (call.error) {
    txn_.discard_writes();
    call.value.clear();
  }
  if (record) outcome_growth_ = record->write(call);
  call.settled = true;
}

// A snapshot transaction locks its writes while its snapshot is still pinned. After that, the
// garbage collector could remove a tombstone that shows a conflict.
void Executor::check_snapshot(Call& call) {
  if (!call.error) {
    if (const Result<void> locked = protocol_->lock_writes_now(); !locked.ok())
      txn_.stop(locked.error());
  }
  if (!worker_.versions.is_readable(txn_.mode.snapshot)) call.error = too_old(txn_.mode.snapshot);
}

void Executor::run_procedure(Call& call, bool read_only) {
  if (call.routine == nullptr) {
    call.error = input::unknown_procedure(call.procedure);
    return;
  }
  const Outcome outcome =
      call.routine->builtin
          ? context_.run(*call.routine, call.args, read_only, call.privilege, call.value)
          : plugin_context_.run(*call.routine, call.args, read_only, call.privilege, call.value);

  if (outcome.ok()) {
    if (outcome->data() != call.value.data()) call.value.assign(*outcome);
    call.value.resize(outcome->size());
  } else {
    call.value.clear();
    call.error = outcome.error();
    // A run that its deadline has stopped may have lost the time to earlier conflicts.
    if (!read_only && call.conflicts > 0 && call.error->code == ErrorCode::kUnavailable)
      call.error->message += lost_.clause(catalogue_);
  }
}

}  // namespace tactus
