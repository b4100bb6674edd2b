#include "server/node/outcomes.h"

#include <array>

#include "common/routing.h"

namespace tactus {
namespace {

struct [[gnu::packed]] Head {
  uint64_t sequence = 0;
  uint8_t error = 0;  // An ErrorCode, or zero.
  uint8_t further_parts = 0;
};

constexpr size_t kPartBytes = kMaxValueBytes - sizeof(Head);

Access& outcome_row(Txn& txn, PartitionId partition, std::string_view key) {
  return txn.access(kOutcomeTable, partition, {key, hash_key(key)});
}

void refuse_as_forgotten(Call& call) {
  call.refusal = Refusal::kForgotten;
  call.error = Error{ErrorCode::kUnknownOutcome,
                     "the call is older than the outcomes that are remembered; see client_expiry"};
}

}  // namespace

OutcomeRecord::OutcomeRecord(Txn& txn, ProcedureContext& context, const Call& call)
    : txn_(txn), context_(context), identity_(call.identity), home_(*call.home), head_(part(0)) {}

bool OutcomeRecord::answer(Call& call) {
  const auto stored = context_.read_latest(head_);
  if (!stored) {
    const auto floor = context_.read_latest(outcome_floor(txn_, home_));
    if (!floor || identity_.known_epoch >= Reader(*floor).fixed<Epoch>()) return false;
    txn_.leave_region();
    refuse_as_forgotten(call);
    return true;
  }
  Reader in(*stored);
  const auto head = in.fixed<Head>();
  if (head.sequence < identity_.sequence) return false;
  txn_.leave_region();
  if (head.sequence > identity_.sequence) {
    call.error =
        Error{ErrorCode::kUnknownOutcome, "the client has since made a later call in this slot"};
    call.settled = false;
    return true;
  }
  std::string text(in.rest());
  for (size_t number = 1; number <= head.further_parts; ++number) {
    const auto more = context_.read_latest(part(number));
    if (!more) {  // The parts expire one by one.
      refuse_as_forgotten(call);
      call.settled = false;
      return true;
    }
    text += *more;
  }
  if (head.error != 0) {
    call.error = Error{static_cast<ErrorCode>(head.error), std::move(text)};
  } else {
    call.value = std::move(text);
  }
  call.settled = true;
  return true;
}

void OutcomeRecord::write(const Call& call) {
  std::string_view text = call.error ? std::string_view(call.error->message) : call.value;
  text = text.substr(0, kMaxResultBytes);
  const Head head{identity_.sequence, call.error ? raw(call.error->code) : uint8_t{0},
                  static_cast<uint8_t>(text.empty() ? 0 : (text.size() - 1) / kPartBytes)};
  const std::string_view first = text.substr(0, kPartBytes);
  char* const value = txn_.allocate(sizeof head + first.size());
  write_raw(write_fixed(value, head), first);
  txn_.change(head_, {Change::Kind::kPut, {value, sizeof head + first.size()}});
  for (size_t number = 1; number <= head.further_parts; ++number) {
    txn_.change(part(number),
                {Change::Kind::kPut, txn_.copy(text.substr(number * kPartBytes, kPartBytes))});
  }
}

Access& OutcomeRecord::part(size_t number) {
  std::array<char, sizeof home_ + sizeof identity_.client + 2 * kMaxVarintBytes> key;
  char* end =
      write_varint(write_fixed(write_fixed(key.data(), home_), identity_.client), identity_.slot);
  if (number != 0) end = write_varint(end, number);
  return outcome_row(txn_, home_, {key.data(), static_cast<size_t>(end - key.data())});
}

Access& outcome_floor(Txn& txn, PartitionId partition) {
  return outcome_row(txn, partition, {reinterpret_cast<const char*>(&partition), sizeof partition});
}

bool is_outcome_floor(std::string_view key) { return key.size() == sizeof(PartitionId); }

}  // namespace tactus
