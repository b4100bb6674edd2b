#include "server/node/calls/outcomes.h"

#include <algorithm>
#include <array>

#include "common/routing.h"
#include "server/store/row_access.h"

namespace tactus {
namespace {

struct [[gnu::packed]] Head {
  uint64_t sequence = 0;
  uint8_t error = 0;  // An ErrorCode, or zero.
  uint8_t further_parts = 0;
};

constexpr size_t kPartBytes = kMaxValueBytes - sizeof(Head);

// A marker is this error with no message. A call that really ended so wrote nothing either.
constexpr uint8_t kMarker = raw(ErrorCode::kUnknownOutcome);

// The longest result that is recorded for a call that wrote nothing.
constexpr size_t kKeptResultBytes = 256;

// A row's part of its hash table, and what rounding to a size class adds.
constexpr size_t kRowOverheadBytes = 24;

Access& outcome_row(Txn& txn, PartitionId partition, std::string_view key) {
  return txn.access(kOutcomeTable, partition, {key, hash_key(key)});
}

Access& outcome_part(Txn& txn, PartitionId home, uint64_t client, uint64_t slot, size_t number) {
  std::array<char, sizeof home + sizeof client + 2 * kMaxVarintBytes> key;
  char* end = write_varint(write_fixed(write_fixed(key.data(), home), client), slot);
  if (number != 0) end = write_varint(end, number);
  return outcome_row(txn, home, {key.data(), static_cast<size_t>(end - key.data())});
}

bool has_writes(const Txn& txn) {
  return std::ranges::any_of(txn.writes, [](const Access* row) { return row->written(); });
}

void refuse_as_forgotten(Call& call) {
  call.refusal = Refusal::kForgotten;
  call.error = Error{ErrorCode::kUnknownOutcome,
                     "the call is older than the outcomes that are remembered; see client_expiry "
                     "and memory_limit"};
}

}  // namespace

OutcomeRecord::OutcomeRecord(Txn& txn, ProcedureContext& context, const Call& call)
    : txn_(txn), context_(context), identity_(call.identity), home_(*call.home), head_(part(0)) {}

bool OutcomeRecord::answer(Call& call, const OutcomeLedger& ledger) {
  const auto stored = context_.read_latest(head_);
  if (!stored) {
    const auto floor = context_.read_latest(outcome_floor(txn_, home_));
    const Epoch through = Reader(floor.value_or("")).fixed<Epoch>();
    if (identity_.known_epoch >= through) return false;
    if (identity_.known_epoch >= ledger.floor_for(home_, ledger_row(head_.key), through)) {
      reach(txn_.worker.chaos, "outcome.runs_below_floor");
      return false;
    }
    reach(txn_.worker.chaos, "outcome.forgotten");
    refuse_as_forgotten(call);
    return true;
  }
  Reader in(*stored);
  const auto head = in.fixed<Head>();
  if (head.sequence < identity_.sequence) return false;
  if (head.sequence > identity_.sequence) {
    reach(txn_.worker.chaos, "outcome.superseded");
    call.error =
        Error{ErrorCode::kUnknownOutcome, "the client has since made a later call in this slot"};
    call.settled = false;
    return true;
  }
  if (head.error == kMarker && in.empty()) {
    reach(txn_.worker.chaos, "outcome.marker_found");
    marked_ = true;
    return false;
  }
  std::string text(in.rest());
  for (size_t number = 1; number <= head.further_parts; ++number) {
    const auto more = context_.read_latest(part(number));
    if (!more) {  // A large outcome's parts may expire in different transactions.
      reach(txn_.worker.chaos, "outcome.half_expired");
      refuse_as_forgotten(call);
      call.settled = false;
      return true;
    }
    text += *more;
  }
  reach(txn_.worker.chaos, "outcome.replayed");
  if (head.error != 0) {
    call.error = Error{static_cast<ErrorCode>(head.error), std::move(text)};
  } else {
    call.value = std::move(text);
  }
  call.settled = true;
  return true;
}

// The client sends a call that ends so as a new one, which may write.
void OutcomeRecord::refuse_writes(Call& call) {
  if (call.error || !has_writes(txn_)) return;
  reach(txn_.worker.chaos, "outcome.marker_refuses_write");
  call.error = Error{ErrorCode::kUnavailable,
                     "nothing was done: an earlier copy of the call wrote nothing, and this one "
                     "would have written; send it as a new call"};
}

int64_t OutcomeRecord::write(const Call& call) {
  // The first copy of a call needs no outcome if it wrote nothing, since running it again is
  // harmless; it records one only to replace a large one. A resent copy always records one, to shut
  // out a first copy that is still on its way.
  const std::string_view last = head_.seen.present() ? head_.value : std::string_view();
  const size_t last_parts = Reader(last).fixed<Head>().further_parts;
  const bool last_is_large = last.size() > kMaxInlineValueBytes || last_parts > 0;
  if (marked_ || (txn_.writes.empty() && !identity_.resent && !last_is_large)) return 0;

  std::string_view text = call.error ? std::string_view(call.error->message) : call.value;
  text = text.substr(0, kMaxResultBytes);
  Head head{identity_.sequence, call.error ? raw(call.error->code) : uint8_t{0}};
  if (text.size() > shrinkable(txn_.worker.chaos, "outcome.kept_result_bytes", kKeptResultBytes) &&
      !has_writes(txn_)) {
    head.error = kMarker;
    text = {};
  }
  // However small a simulation makes the parts, their number must fit in the head.
  const size_t part_bytes = std::max(
      shrinkable(txn_.worker.chaos, "outcome.part_bytes", kPartBytes), text.size() / 256 + 1);
  if (text.size() > part_bytes)
    head.further_parts = static_cast<uint8_t>((text.size() - 1) / part_bytes);
  const std::string_view first = text.substr(0, part_bytes);
  const size_t size = sizeof head + first.size();
  char* const value = txn_.allocate(size);
  write_raw(write_fixed(value, head), first);
  txn_.change(head_, {Change::Kind::kPut, {value, size}});

  // The sum may err only upwards. A row keeps the room that a small value had, and how much the
  // last outcome's further parts took is not known here.
  const size_t key_size = head_.key.bytes.size();
  int64_t growth = outcome_bytes(key_size, size);
  if (!last.empty()) growth -= outcome_bytes(key_size, last.size());
  if (last.size() <= kMaxInlineValueBytes) growth = std::max<int64_t>(growth, 0);
  for (size_t number = 1; number <= head.further_parts; ++number) {
    const std::string_view more = text.substr(number * part_bytes, part_bytes);
    txn_.change(part(number), {Change::Kind::kPut, txn_.copy(more)});
    growth += outcome_bytes(key_size, more.size());
  }
  for (size_t number = head.further_parts + 1U; number <= last_parts; ++number)
    txn_.change(part(number), {Change::Kind::kErase});
  return growth;
}

Access& OutcomeRecord::part(size_t number) {
  return outcome_part(txn_, home_, identity_.client, identity_.slot, number);
}

// No floor is raised, because the client vouches that no copy of these calls can still arrive.
int64_t release_outcomes(Txn& txn, ProcedureContext& context, const Call& call) {
  int64_t growth = 0;
  for (Reader slots(call.args.front()); !slots.empty();) {
    const uint64_t slot = slots.varint();
    if (!slots.ok()) break;
    Access& row = outcome_part(txn, *call.home, call.identity.client, slot, 0);
    const auto stored = context.read_latest(row);
    if (!stored || row.written()) continue;
    const auto head = Reader(*stored).fixed<Head>();
    if (head.sequence > call.identity.sequence) continue;
    reach(txn.worker.chaos, "outcome.released");
    growth -= outcome_bytes(row.key.bytes.size(), stored->size());
    for (size_t number = 0; number <= head.further_parts; ++number) {
      txn.change(outcome_part(txn, *call.home, call.identity.client, slot, number),
                 {Change::Kind::kErase});
    }
  }
  return growth;
}

int64_t outcome_bytes(size_t key_size, size_t value_size) {
  return static_cast<int64_t>(sizeof(Row) + kRowOverheadBytes + key_size + value_size);
}

OutcomeLedger::Row ledger_row(HashedKey key) {
  return {Reader(key.bytes.substr(sizeof(PartitionId))).fixed<uint64_t>(), key.hash};
}

Access& outcome_floor(Txn& txn, PartitionId partition) {
  return outcome_row(txn, partition, {reinterpret_cast<const char*>(&partition), sizeof partition});
}

bool is_outcome_floor(std::string_view key) { return key.size() == sizeof(PartitionId); }

}  // namespace tactus
