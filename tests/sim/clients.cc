#include "tests/sim/clients.h"

#include <algorithm>

#include "common/routing.h"
#include "common/wire/builtins.h"

namespace tactus::sim {
namespace {

using namespace std::chrono_literals;
using history::Fate;
using history::Isolation;
using workload::Action;
using workload::kTables;
using workload::Numbers;
using workload::Program;
using workload::Record;
using workload::Step;

bool writes(const Step& step) { return step.action >= Action::kAppend; }

// The argument of tactus.commit for an interactive program.
std::string commit_request(const Program& program, Isolation isolation, Epoch snapshot,
                           const Numbers& seen, workload::NumberReader appended_rows) {
  std::deque<std::string> texts;
  const auto keep = [&](std::string text) -> std::string_view {
    return texts.emplace_back(std::move(text));
  };
  wire::CommitRequest request{raw(snapshot)};
  for (size_t index = 0; index < program.steps.size(); ++index) {
    const Step& step = program.steps[index];
    wire::TableCommit& table = request.tables.emplace_back(kTables.at(step.table).name);
    const std::string_view key = keep(workload::key_text(step.key));
    if (step.action == Action::kAdd) {
      table.writes = {{wire::WriteKind::kAdd,
                       keep(std::to_string(step.key)),
                       {},
                       int64_t{1} << 2 * step.count}};
    } else if (writes(step)) {
      const bool appends = step.action == Action::kAppend;
      if (appends || isolation == Isolation::kSnapshot) table.unchanged_keys = {key};
      const workload::RowContent row = appends ? appended_rows.take_row() : workload::RowContent{};
      const history::Token token = history::token_of(program.id, index);
      table.writes = {step.action == Action::kErase
                          ? wire::Write{wire::WriteKind::kDelete, key}
                          : wire::Write{wire::WriteKind::kPut, key,
                                        keep(encode(row.appended(token), step.count))}};
    } else if (isolation == Isolation::kSnapshot) {
      continue;
    } else if (step.action == Action::kScan || step.action == Action::kScanReverse) {
      table.unchanged_ranges = {{key, keep(workload::key_text(step.end))}};
    } else {
      for (uint64_t offset = 0; offset < (step.action == Action::kGet ? 1 : step.count); ++offset) {
        table.unchanged_keys.push_back(keep(workload::key_text(step.key + offset)));
      }
    }
  }
  if (program.leaves_receipt) {
    request.tables.emplace_back(kTables[workload::kReceipts].name).writes = {
        {wire::WriteKind::kPut, keep(std::to_string(program.id)), keep(workload::to_text(seen))}};
  }
  return std::string(wire::encode(request).view());
}

}  // namespace

Clients::Clients(World& world, const Shape& shape, Courier& courier)
    : world_(world),
      shape_(shape),
      courier_(courier),
      random_(world.random()),
      generator_(random_.next()),
      loads_(pick(random_, {0U, 2U, 6U})) {
  constexpr unsigned kSlotsPerClient = 3;
  const uint64_t first_client = random_.between(1, uint64_t{1} << 62);
  for (unsigned index = 0; index < shape.clients.sessions; ++index) {
    sessions_.push_back({first_client + index / kSlotsPerClient, index % kSlotsPerClient});
    resting_.push_back(&sessions_.back());
  }
}

void Clients::allow(unsigned transactions) {
  allowed_ += transactions;
  for (; allowed_ > 0 && !resting_.empty(); --allowed_) {
    world_.after(any_scale(random_, 1us, shape_.clients.longest_delay),
                 [this, session = resting_.back()] { begin(*session); });
    resting_.pop_back();
  }
}

void Clients::rest(Session& session) {
  resting_.push_back(&session);
  allow(0);
}

void Clients::begin(Session& session) {
  if (loads_ > 0 || !random_.chance(shape_.clients.snapshot_chance)) return call(session);
  if (random_.chance(0.25)) return read_only(session);
  open_snapshot(session);
}

PartitionId Clients::any_partition() {
  return static_cast<PartitionId>(random_.below(shape_.cluster.partitions));
}

Request Clients::writing_request(Session& session, Program& program) {
  Request request{.delivery = Delivery::kAtMostOnce, .home = any_partition()};
  if (!program.steps.empty() && random_.chance(0.6)) {
    const std::string key = workload::key_text(program.steps.front().key);
    const PartitionId partition = partition_of(kTables.at(program.steps.front().table).options, key,
                                               hash_key(key), shape_.cluster.partitions);
    if (partition != kEverywhere) request.home = partition;
  }
  if (random_.chance(0.8)) {
    request.delivery = Delivery::kExactlyOnce;
    ++session.sequence;
    request.identity = session;
  } else if (random_.chance(0.3)) {
    request.home.reset();
  }
  if (random_.chance(shape_.clients.deadline_chance)) {
    request.time_allowed = any_scale(random_, 1us, 2ms);
  }
  const bool replies_get_lost = shape_.faults > 0 || shape_.clients.lost_reply_chance > 0;
  program.leaves_receipt = request.delivery == Delivery::kAtMostOnce
                               ? replies_get_lost
                               : shape_.outcomes_expire || shape_.memory_is_scarce;
  const Action first = program.steps.empty() ? Action::kGet : program.steps.front().action;
  request.surely_writes = program.leaves_receipt || first == Action::kAppend ||
                          first == Action::kPut || first == Action::kAdd;
  return request;
}

void Clients::call(Session& session) {
  Record draft{loads_ > 0 ? generator_.loading() : generator_.writing(), {.time = {tick()}}};
  loads_ -= loads_ > 0 ? 1 : 0;
  Request request = writing_request(session, draft.program);
  request.procedure = random_.chance(0.3) ? workload::kRunDeclared : workload::kRun;
  if (random_.chance(0.02)) request.procedure = workload::kRunAlone;
  // The history has a drop erase each row, but it conflicts with no earlier write to one.
  const bool drops =
      std::ranges::count(draft.program.steps, Action::kDropScratch, &Step::action) > 0;
  if (!drops && random_.chance(shape_.clients.snapshot_chance / 2)) {
    request.procedure = workload::kRunSnapshot;
    draft.transaction.isolation = Isolation::kSnapshot;
  }
  request.argument = encode(draft.program);
  const bool hurried = request.time_allowed.has_value();
  courier_.send(std::move(request), [this, &session, draft, hurried](const Reply& reply) {
    record(draft, reply, hurried);
    rest(session);
  });
}

void Clients::read_only(Session& session) {
  const Record draft{random_.chance(0.3) ? generator_.audit() : generator_.reading(),
                     {.isolation = Isolation::kSnapshot, .time = {tick()}}};
  Request request{.procedure = workload::kRunReadOnly, .argument = encode(draft.program)};
  if (random_.chance(0.5)) request.home = any_partition();
  courier_.send(std::move(request), [this, &session, draft](const Reply& reply) {
    record(draft, reply, false);
    rest(session);
  });
}

void Clients::open_snapshot(Session& session) {
  const auto draft = std::make_shared<Draft>(&session, any_partition());
  draft->opening.first = tick();
  courier_.send({.kind = CallKind::kOpenSnapshot, .home = draft->home},
                [this, draft](const Reply& reply) {
                  if (reply.error) {
                    record({{generator_.next_id()}, {.time = draft->opening}}, reply, false);
                    return rest(*draft->session);
                  }
                  draft->snapshot = reply.epoch;
                  draft->opening.last = tick();
                  if (random_.chance(0.5)) return interact(draft);
                  audit(draft, random_.between(1, 3));
                });
}

void Clients::read_at_snapshot(const DraftPtr& draft, Program program,
                               std::function<void(const Numbers&)> next) {
  const Request request{
      .procedure = workload::kRun, .argument = encode(program), .snapshot = draft->snapshot};
  const Record read{std::move(program),
                    {.isolation = Isolation::kSnapshot,
                     .time = draft->opening,
                     .snapshot = raw(draft->snapshot)}};
  const auto on_reply = [this, draft, read, next = std::move(next)](const Reply& reply) {
    record(read, reply, false);
    if (reply.error) return release(draft);
    next(workload::find_numbers(reply.value).value());
  };
  world_.after(any_scale(random_, 1us, 2ms),
               [this, request, on_reply] { courier_.send(request, on_reply); });
}

void Clients::audit(const DraftPtr& draft, uint64_t reads) {
  if (reads == 0) return release(draft);
  read_at_snapshot(draft, random_.chance(0.6) ? generator_.audit() : generator_.reading(),
                   [this, draft, reads](const Numbers&) { audit(draft, reads - 1); });
}

void Clients::interact(const DraftPtr& draft) {
  draft->program = generator_.interactive();
  Program reads{generator_.next_id()};
  Program appends{generator_.next_id()};
  for (const Step& step : draft->program.steps) {
    if (!writes(step)) reads.steps.push_back(step);
    if (step.action == Action::kAppend)
      appends.steps.push_back({Action::kGet, step.table, step.key});
  }
  read_at_snapshot(draft, std::move(reads), [this, draft, appends](const Numbers& seen) {
    draft->seen = seen;
    read_at_snapshot(draft, appends, [this, draft](const Numbers& rows) { commit(draft, rows); });
  });
}

void Clients::commit(const DraftPtr& draft, const Numbers& appended_rows) {
  draft->seen.insert(draft->seen.end(), appended_rows.begin(), appended_rows.end());
  Request request = writing_request(*draft->session, draft->program);
  Record commit{draft->program, {.time = {tick()}}, workload::to_text(draft->seen)};
  if (random_.chance(0.4)) {
    commit.transaction = {.isolation = Isolation::kSnapshot,
                          .time = {draft->opening.first},
                          .snapshot = raw(draft->snapshot)};
  }
  request.procedure = wire::kCommit;
  request.argument = commit_request(draft->program, commit.transaction.isolation, draft->snapshot,
                                    draft->seen, workload::NumberReader(appended_rows));
  courier_.send(std::move(request), [this, draft, commit](Reply reply) {
    reply.value = commit.reply;
    record(commit, reply, true);
    release(draft);
  });
}

void Clients::release(const DraftPtr& draft) {
  if (random_.chance(0.95)) {
    courier_.send({.kind = CallKind::kReleaseSnapshot,
                   .delivery = Delivery::kAtMostOnce,
                   .home = draft->home,
                   .snapshot = draft->snapshot},
                  [](const Reply&) {});
  }
  rest(*draft->session);
}

void Clients::record(Record record, const Reply& reply, bool may_conflict) {
  history::Transaction& transaction = record.transaction;
  const std::vector<Step>& steps = record.program.steps;
  const bool ran_at_snapshot = transaction.time.last != history::Interval::kOpen;
  if (!ran_at_snapshot) transaction.time.last = tick();
  record.reply = reply.error ? reply.error->message : reply.value;
  const auto failed_with = [&](ErrorCode code) { return reply.error && reply.error->code == code; };
  record.scratch_was_missing = failed_with(ErrorCode::kNotFound) && !steps.empty() &&
                               steps.front().table == workload::kScratch;
  const bool snapshots_expire = shape_.cluster.snapshot_max_age < 1s;

  if (!reply.error || failed_with(ErrorCode::kAborted) || record.scratch_was_missing) {
    if (!ran_at_snapshot)
      transaction.epochs = {reply.resent ? 0 : raw(reply.epoch), raw(reply.epoch)};
  } else if (failed_with(ErrorCode::kUnknownOutcome) &&
             (record.program.leaves_receipt || std::ranges::none_of(steps, writes))) {
    transaction.fate = Fate::kUnknown;
  } else if ((failed_with(ErrorCode::kConflict) && may_conflict) ||
             (failed_with(ErrorCode::kUnavailable) && (may_conflict || shape_.faults > 0)) ||
             (failed_with(ErrorCode::kTooOld) && (snapshots_expire || shape_.faults > 0)) ||
             (failed_with(ErrorCode::kOutOfMemory) && shape_.memory_is_scarce)) {
    transaction.fate = Fate::kFailed;
  } else {
    throw Violation(fmt::format("unexpected error: T{} ended with {}: {}", record.program.id,
                                name_of(reply.error->code), reply.error->message));
  }
  records_.push_back(std::move(record));
}

}  // namespace tactus::sim
