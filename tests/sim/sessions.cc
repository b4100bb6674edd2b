#include "tests/sim/sessions.h"

#include <algorithm>

namespace tactus::sim {
namespace {

using namespace std::chrono_literals;
using history::Fate;
using workload::Action;
using workload::kTables;
using workload::Program;
using workload::Record;
using workload::Step;
using workload::writes;

}  // namespace

Sessions::Sessions(TestBed& bed)
    : world_(bed.world),
      shape_(bed.shape),
      random_(world_.random()),
      generator_(random_.next()),
      loads_(pick(random_, {0U, 2U, 6U})) {
  for (unsigned index = 0; index < shape_.clients.sessions; ++index) {
    const bool needs_client = index % shape_.clients.sessions_per_client == 0;
    waiting_.push_back(needs_client ? &bed.add_client(Streams::kFlaky) : waiting_.back());
  }
}

void Sessions::allow(unsigned transactions) {
  allowed_ += transactions;
  for (; allowed_ > 0 && !waiting_.empty(); --allowed_) {
    world_.after(any_scale(random_, 1us, shape_.clients.longest_delay),
                 [this, client = waiting_.back()] { begin(*client); });
    waiting_.pop_back();
  }
}

void Sessions::end(SimClient& client) {
  waiting_.push_back(&client);
  allow(0);
}

void Sessions::begin(SimClient& client) {
  if (loads_ > 0 || !random_.chance(shape_.clients.snapshot_chance)) return call(client);
  if (random_.chance(0.25)) return read_only(client);
  if (random_.chance(0.55)) return interact(client);
  open_snapshot(client);
}

// Sometimes about as long as a snapshot lasts.
Duration Sessions::think_time() {
  const Duration age = shape_.cluster.snapshot_max_age;
  return shape_.snapshots_expire && random_.chance(0.1) ? any_scale(random_, age / 2, age)
                                                        : any_scale(random_, 1us, 1ms);
}

std::optional<Duration> Sessions::write_timeout() {
  if (random_.chance(shape_.clients.short_timeout_chance))
    return any_scale(random_, 200us, kLongestShortTimeout);
  // A home with no memory for a resent call's outcome can never settle it.
  if (shape_.memory_is_scarce) return shape_.cluster.startup_grace;
  return std::nullopt;
}

CallSpec Sessions::writing_call(SimClient& client, Program& program) {
  CallSpec call{.delivery = random_.chance(0.8) ? Delivery::kExactlyOnce : Delivery::kAtMostOnce};
  if (call.delivery == Delivery::kAtMostOnce && random_.chance(0.3)) {
    call.at.node = client.any_node();
  } else if (!program.steps.empty() && random_.chance(0.6)) {
    call.home_table = kTables.at(program.steps.front().table).name;
    call.home_key = workload::key_text(program.steps.front().key);
  } else if (random_.chance(0.5)) {
    call.partition = random_.below(shape_.cluster.partitions);
  }
  call.timeout = write_timeout();
  const bool streams_break = shape_.faults > 0 || shape_.clients.broken_stream_chance > 0;
  program.leaves_receipt =
      call.timeout ||
      (call.delivery == Delivery::kAtMostOnce ? streams_break : shape_.forgets_outcomes());
  const Action first = program.steps.empty() ? Action::kGet : program.steps.front().action;
  call.has_one_outcome = program.leaves_receipt || first == Action::kAppend ||
                         first == Action::kPut || first == Action::kAdd;
  return call;
}

CallSpec Sessions::reading_call(SimClient& client) {
  return {.at = {.node = random_.chance(0.5) ? client.any_node() : 0}};
}

void Sessions::call(SimClient& client) {
  Record draft{loads_ > 0 ? generator_.loading() : generator_.writing(), {.time = {tick()}}};
  loads_ -= loads_ > 0 ? 1 : 0;
  CallSpec request = writing_call(client, draft.program);
  request.procedure = random_.chance(0.3) ? workload::kRunDeclared : workload::kRun;
  if (random_.chance(0.02)) request.procedure = workload::kRunAlone;
  // The history has a drop erase each row, but it conflicts with no earlier write to one.
  const bool drops =
      std::ranges::count(draft.program.steps, Action::kDropScratch, &Step::action) > 0;
  if (!drops && random_.chance(shape_.clients.snapshot_chance / 2)) {
    request.procedure = workload::kRunSnapshot;
    draft.transaction.isolation = history::Isolation::kSnapshot;
  }
  request.argument = encode(draft.program);
  const bool has_timeout = request.timeout.has_value();
  client.send(request, [this, &client, draft, has_timeout](const CallResult& reply) {
    record(draft, reply, has_timeout);
    end(client);
  });
}

void Sessions::read_only(SimClient& client) {
  const Record draft{random_.chance(0.3) ? generator_.audit() : generator_.reading(),
                     {.isolation = history::Isolation::kSnapshot, .time = {tick()}}};
  CallSpec request = reading_call(client);
  request.procedure = workload::kRunReadOnly;
  request.argument = encode(draft.program);
  client.send(request, [this, &client, draft](const CallResult& reply) {
    record(draft, reply, false);
    end(client);
  });
}

void Sessions::interact(SimClient& client) {
  const bool serializable = random_.chance(0.6);
  InteractiveRun::Plan plan{
      generator_.interactive(),
      {serializable ? Isolation::kSerializable : Isolation::kSnapshot, write_timeout()},
      [this] { return think_time(); }};
  plan.program.leaves_receipt = plan.options.timeout || shape_.forgets_outcomes();
  Record draft{plan.program, {.time = {tick()}}};
  const auto run =
      interactive_runs_.emplace(interactive_runs_.end(), world_, client, std::move(plan));
  run->start([this, &client, draft = std::move(draft), run, serializable](const CallResult& result,
                                                                          Epoch snapshot) mutable {
    interactive_runs_.erase(run);
    if (!serializable) {
      draft.transaction.isolation = history::Isolation::kSnapshot;
      draft.transaction.snapshot = raw(snapshot);
    }
    record(draft, result, true);
    end(client);
  });
}

void Sessions::open_snapshot(SimClient& client) {
  client.send({.kind = wire::CallKind::kOpenSnapshot}, [this, &client,
                                                        began = tick()](const CallResult& reply) {
    if (reply.error) {
      record({{generator_.next_id()}, {.time = {began}}}, reply, false);
      return end(client);
    }
    const OpenSnapshot snapshot{raw(reply.epoch), static_cast<unsigned>(std::stoul(reply.value))};
    read_at_snapshot({client, snapshot, {began, tick()}}, random_.between(1, 3));
  });
}

void Sessions::read_at_snapshot(const Reading& reading, uint64_t reads_left) {
  if (reads_left == 0) {
    if (random_.chance(0.95)) reading.client.release(reading.snapshot);  // Or it has to expire.
    return end(reading.client);
  }
  const Record draft{random_.chance(0.6) ? generator_.audit() : generator_.reading(),
                     {.isolation = history::Isolation::kSnapshot,
                      .time = reading.opening,
                      .snapshot = reading.snapshot.epoch}};
  CallSpec request = reading_call(reading.client);
  request.procedure = workload::kRun;
  request.argument = encode(draft.program);
  request.at.snapshot = reading.snapshot.epoch;
  const auto on_reply = [this, reading, draft, reads_left](const CallResult& reply) {
    record(draft, reply, false);
    read_at_snapshot(reading, reply.error ? 0 : reads_left - 1);
  };
  world_.after(think_time(),
               [reading, request, on_reply] { reading.client.send(request, on_reply); });
}

void Sessions::record(Record record, const CallResult& reply, bool may_conflict) {
  history::Transaction& transaction = record.transaction;
  const std::vector<Step>& steps = record.program.steps;
  const bool ran_at_snapshot = transaction.time.last != history::Interval::kOpen;
  if (!ran_at_snapshot) transaction.time.last = tick();
  record.reply = reply.error ? reply.error->message : reply.value;
  const auto failed_with = [&](ErrorCode code) { return reply.error && reply.error->code == code; };
  record.scratch_was_missing = failed_with(ErrorCode::kNotFound) && !steps.empty() &&
                               steps.front().table == workload::kScratch;
  // Scarce memory may make the operator restart the nodes.
  const bool nodes_fail = shape_.faults > 0 || shape_.memory_is_scarce;

  if (!reply.error || failed_with(ErrorCode::kAborted) || record.scratch_was_missing) {
    if (!ran_at_snapshot)
      transaction.epochs = {reply.resent ? 0 : raw(reply.epoch), raw(reply.epoch)};
  } else if (failed_with(ErrorCode::kUnknownOutcome) &&
             (record.program.leaves_receipt || std::ranges::none_of(steps, writes))) {
    transaction.fate = Fate::kUnknown;
  } else if ((failed_with(ErrorCode::kConflict) && may_conflict) ||
             (failed_with(ErrorCode::kUnavailable) && (may_conflict || nodes_fail)) ||
             (failed_with(ErrorCode::kTooOld) && (shape_.snapshots_expire || nodes_fail)) ||
             (failed_with(ErrorCode::kOutOfMemory) && shape_.memory_is_scarce)) {
    transaction.fate = Fate::kFailed;
  } else {
    throw Violation(fmt::format("unexpected error: T{} ended with {}: {}", record.program.id,
                                name_of(reply.error->code), reply.error->message));
  }
  records_.push_back(std::move(record));
}

}  // namespace tactus::sim
