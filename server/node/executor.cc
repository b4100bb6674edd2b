#include "server/node/executor.h"

#include "server/node/outcomes.h"
#include "server/procedure/input_check.h"
#include "server/txn/cache/borrower.h"
#include "server/txn/locking.h"

namespace tactus {
namespace {

constexpr unsigned kConflictsBeforeFallback = 3;
constexpr unsigned kConflictsBeforeTurn = 8;
constexpr Duration kBackOffStep = std::chrono::microseconds(8);
constexpr unsigned kMaxBackOffDoublings = 7;
constexpr Duration kCommitPoll = std::chrono::microseconds(50);

Error too_old(Epoch snapshot) {
  return {ErrorCode::kTooOld, fmt::format("the snapshot of epoch {} has outlived snapshot_max_age "
                                          "or the cluster's membership; begin again",
                                          raw(snapshot))};
}

ProcedureIsolation isolation_of(const Call& call) {
  return call.routine != nullptr ? call.routine->options.isolation
                                 : ProcedureIsolation::kSerializable;
}

}  // namespace

Executor::Executor(Site& site, Protocol& protocol, CatalogueCache& catalogue,
                   const Library& library, Dispatcher& dispatcher, CallCounts& counts)
    : site_(site),
      protocol_(protocol),
      catalogue_(catalogue),
      library_(library),
      dispatcher_(dispatcher),
      counts_(counts),
      first_run_{// A backup's row would have to be validated, which a retained one need not be.
                 .from_backups = site.settings.backup_reads && protocol.reads_backups() &&
                                 site.settings.cache != CacheKind::kRetained,
                 // Two-phase locking uses the cache through its warden.
                 .from_cache = site.borrower != nullptr && site.locks == nullptr},
      txn_(site),
      context_(txn_, protocol, catalogue, library) {}

void Executor::execute(Call& call) {
  try {
    if (admits(call)) route(call);
  } catch (const Cancelled&) {
    release_locks(txn_);
    dispatcher_.put_back(call);
    throw;
  }
}

bool Executor::admits(Call& call) {
  const Layout& layout = site_.layout;
  if (call.home && raw(*call.home) >= layout.partition_count()) {
    give_up(call, {ErrorCode::kInvalidArgument,
                   fmt::format("there is no partition {}; the cluster has {}", raw(*call.home),
                               layout.partition_count())});
  } else if (!call.home && call.identity.client != 0) {
    give_up(call,
            {ErrorCode::kInvalidArgument, "a call with a client identity needs a home partition"});
  } else if (!layout.can_run_calls()) {
    dispatcher_.refuse(call,
                       fmt::format("node {} is still copying the catalogue", raw(layout.self())));
  } else if (call.home && call.snapshot == Epoch{} && layout[*call.home].role != Role::kPrimary) {
    dispatcher_.refuse(call, fmt::format("node {} is not the primary of partition {}",
                                         raw(layout.self()), raw(*call.home)));
  } else {
    return true;
  }
  return false;
}

void Executor::route(Call& call) {
  if (call.kind == CallKind::kReleaseSnapshot) {
    site_.epochs.close_snapshot(call.snapshot);
    call.settled = true;
    return dispatcher_.reply(call);
  }
  if (site_.scheduler.now() > call.deadline) {
    return give_up(call, {call.conflicts > 0 ? ErrorCode::kConflict : ErrorCode::kUnavailable,
                          "the call's deadline passed before it could commit"});
  }
  if (call.kind == CallKind::kOpenSnapshot) {
    call.settled = true;
    return await_snapshot(call);
  }
  if (last_routine_ == nullptr || !equal_short(last_routine_->name, call.procedure))
    last_routine_ = library_.find(call.procedure);
  call.routine = last_routine_;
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
  call.arrived = kNever;  // Its transactions are timed instead.
  dispatcher_.start_job(call);
}

// Choosing a snapshot takes an epoch and waits for it, so it holds all that has been acknowledged.
void Executor::await_snapshot(Call& call) {
  const EpochGuard epoch = site_.epochs.enter(Epoch{});
  site_.epochs.open_snapshot(epoch);
  if (call.kind == CallKind::kRun) call.own_snapshot = epoch.epoch();
  dispatcher_.await(call, epoch.epoch());
}

void Executor::read_at(Call& call, Epoch snapshot) {
  // The caller may have heard of the commit before this node.
  while (site_.gate.committed() < snapshot && site_.history.is_readable(snapshot))
    site_.scheduler.sleep(kCommitPoll);
  if (site_.history.is_readable(snapshot)) {
    txn_.begin({.snapshot = snapshot, .deadline = call.deadline});
    run_procedure(call, /*read_only=*/true);
  }
  if (!site_.history.is_readable(snapshot)) {
    call.value.clear();
    call.error = too_old(snapshot);
  }
  if (call.own_snapshot != Epoch{}) site_.epochs.close_snapshot(call.own_snapshot);
  counts_.commits += call.error ? 0 : 1;
  call.epoch =
      call.error && call.error->code == ErrorCode::kTooOld ? site_.gate.committed() : snapshot;
  call.settled = true;
  dispatcher_.reply(call);
}

void Executor::commit(Call& call) {
  const bool has_snapshot = call.own_snapshot != Epoch{};
  RunMode mode = first_run_;
  mode.snapshot = has_snapshot ? call.own_snapshot : kLatest;
  mode.speculates = call.conflicts == 0 || !has_snapshot;
  mode.alone = isolation_of(call) == ProcedureIsolation::kAlone;
  mode.deadline = call.deadline;
  last_run_.clear();
  refused_.reset();
  // Those that lost to each other got their new snapshots at the same moment.
  if (has_snapshot && call.conflicts > 0) back_off(call.conflicts);
  for (;;) {
    mode.conflicts = call.conflicts;
    const Result<Epoch> epoch = attempt(call, mode);
    release_locks(txn_);
    if (epoch.ok()) {
      if (has_snapshot) site_.epochs.close_snapshot(std::exchange(call.own_snapshot, Epoch{}));
      counts_.commits += call.error ? 0 : 1;
      if (call.error && call.error->code == ErrorCode::kConflict)
        dispatcher_.telemetry().note_contention(txn_.blame, catalogue_);
      return dispatcher_.await(call, epoch.value());
    }
    if (epoch.error().code != ErrorCode::kConflict && !refused_) {
      refused_ = epoch.error();
      last_run_.clear();
      continue;
    }
    ++call.conflicts;
    ++counts_.conflicts;
    dispatcher_.telemetry().note_conflict(txn_.blame, catalogue_);
    if (site_.borrower != nullptr && txn_.blame.row != nullptr)
      site_.borrower->forget(*txn_.blame.row);
    if (site_.scheduler.now() > call.deadline) {
      return give_up(call, {ErrorCode::kConflict,
                            fmt::format("the call lost {} conflicts and reached its deadline",
                                        call.conflicts)});
    }
    // A new snapshot would forget the refusal, and run into it again.
    if (has_snapshot && !refused_) {
      site_.epochs.close_snapshot(call.own_snapshot);
      return await_snapshot(call);
    }
    mode.from_backups = mode.from_cache = false;
    mode.speculates &= !txn_.misjudged;
    mode.in_order =
        call.conflicts >= kConflictsBeforeFallback || strikes(site_.chaos, Rarity::kFallback);
    if (!refused_) last_run_ = txn_.footprint();
    if (call.conflicts >= kConflictsBeforeTurn) {
      add_turn(last_run_);
      mode.alone = true;
    }
    back_off(call.conflicts);
  }
}

Result<Epoch> Executor::attempt(Call& call, const RunMode& mode) {
  call_ = &call;
  txn_.begin(mode);
  try {
    const bool declares = call.routine != nullptr && call.routine->options.declare != nullptr;
    if (declares && !mode.in_order && !refused_) context_.declare(*call.routine, call.args);
    TACTUS_TRY(protocol_.prepare(txn_, last_run_));
    return protocol_.run(txn_, *this, last_run_);
  } catch (const Stopped&) {
    return *txn_.failure;
  }
}

void Executor::back_off(unsigned conflicts) {
  if (conflicts == 1) return site_.scheduler.yield();
  const Duration most = kBackOffStep * (1U << std::min(conflicts - 2, kMaxBackOffDoublings));
  site_.scheduler.sleep(Duration(site_.random.below(static_cast<uint64_t>(most.count()))));
}

// For an error that depends on no row, and so need not wait for an epoch.
void Executor::give_up(Call& call, Error error) {
  if (call.own_snapshot != Epoch{}) site_.epochs.close_snapshot(call.own_snapshot);
  call.refusal = Refusal::kNone;
  call.value.clear();
  call.error = std::move(error);
  call.epoch = site_.gate.committed();
  call.settled = !call.identity.resent;
  dispatcher_.reply(call);
}

// An abort is reported only if its reads hold, so it commits like a transaction that only read.
void Executor::run() {
  Call& call = *call_;
  call.refusal = Refusal::kNone;
  call.error.reset();
  call.value.clear();
  call.settled = !call.identity.resent;
  std::optional<OutcomeRecord> record;
  if (call.identity.client != 0 && record.emplace(txn_, context_, call).answer(call)) return;

  if (refused_) {
    call.error = refused_;
  } else {
    run_procedure(call, /*read_only=*/false);
  }
  if (txn_.failure && txn_.failure->code == ErrorCode::kConflict) throw Stopped{};
  if (txn_.mode.snapshot != kLatest) check_snapshot(call);
  if (call.error) {
    txn_.discard_writes();
    call.value.clear();
  }
  // A first copy that writes nothing may as well run again. A later one must shut out the first.
  if (record && (call.identity.resent || !txn_.writes.empty())) record->write(call);
  call.settled = true;
}

// A snapshot's writes are locked while it is pinned, or a reclaimed tombstone could hide a
// conflict.
void Executor::check_snapshot(Call& call) {
  if (!call.error) {
    if (const Result<void> locked = protocol_.lock_early(txn_); !locked.ok())
      txn_.stop(locked.error());
  }
  if (!site_.history.is_readable(txn_.mode.snapshot)) call.error = too_old(txn_.mode.snapshot);
}

void Executor::run_procedure(Call& call, bool read_only) {
  if (call.routine == nullptr) {
    txn_.leave_region();
    call.error = input::unknown_procedure(call.procedure);
    return;
  }
  const Outcome outcome =
      context_.run(*call.routine, call.args, read_only, call.privilege, call.value);
  if (!outcome.ok() || outcome->size() > call.value.capacity()) txn_.leave_region();
  if (outcome.ok()) {
    if (outcome->data() != call.value.data()) call.value.assign(*outcome);
    call.value.resize(outcome->size());
  } else {
    call.value.clear();
    call.error = outcome.error();
  }
}

}  // namespace tactus
