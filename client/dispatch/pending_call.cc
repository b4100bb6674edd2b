#include "client/dispatch/pending_call.h"

#include <algorithm>
#include <limits>

#include "common/log.h"

namespace tactus {
namespace {

using namespace std::chrono_literals;

constexpr Duration kLongestBackOff = 50ms;
constexpr Duration kLongestReplyAllowance = 250ms;
constexpr size_t kKeptBodyBytes = 1024;

// The end of a call's time is kept for the answer to come back. A copy in flight at the deadline
// has an unknown outcome, which is worse than a sure failure a little sooner.
Duration reply_allowance(const PendingCall& call) {
  return std::min((call.deadline - call.started) / 8, kLongestReplyAllowance);
}

}  // namespace

PendingCall::Verdict PendingCall::judge(const wire::Reply& reply) {
  if (!reply.error) return Verdict::kReport;
  if (reply.refusal == wire::Refusal::kForgotten && may_have_run) return Verdict::kGiveUp;
  if (reply.refusal != wire::Refusal::kNone) return Verdict::kSendAgain;

  const bool unavailable = reply.error == ErrorCode::kUnavailable;
  const bool unknown = reply.error == ErrorCode::kUnknownOutcome;
  if (delivery == Delivery::kReadOnly) {
    return unavailable || unknown ? Verdict::kSendAgain : Verdict::kReport;
  }
  if (!reply.settled || unknown) return lose_copy() ? Verdict::kSendAgain : Verdict::kGiveUp;
  if (!unavailable || delivery == Delivery::kAtMostOnce) return Verdict::kReport;
  may_have_run = false;
  return Verdict::kSendAsNew;
}

bool PendingCall::lose_copy() {
  may_have_run = delivery != Delivery::kReadOnly;
  return delivery != Delivery::kAtMostOnce;
}

void PendingCall::back_off(Instant now, Duration first_pause) {
  retry_at = now + std::min<Duration>(first_pause * (1 << failed_tries), kLongestBackOff);
  if (failed_tries < 10) ++failed_tries;
  if (!may_have_run && retry_at > deadline - reply_allowance(*this)) retry_at = kNever;
}

uint64_t PendingCall::node_timeout_ms(Instant now) const {
  if (deadline == kNever) return std::numeric_limits<uint64_t>::max();
  return static_cast<uint64_t>(
      std::max<int64_t>((deadline - reply_allowance(*this) - now) / 1ms, 1));
}

Error PendingCall::failure(std::string_view cause) const {
  if (may_have_run || (state == State::kSent && delivery != Delivery::kReadOnly)) {
    return {ErrorCode::kUnknownOutcome,
            fmt::format("the call may or may not have taken effect; read before repeating it: {}",
                        cause)};
  }
  return {ErrorCode::kUnavailable, fmt::format("the call had no effect: {}", cause)};
}

PendingCall& CallTable::acquire() {
  if (free_.empty()) {
    free_.push_back(static_cast<uint32_t>(calls_.size()));
    calls_.emplace_back().index = free_.back();
  }
  PendingCall& call = calls_[free_.back()];
  free_.pop_back();
  call.state = PendingCall::State::kParked;
  return call;
}

void CallTable::release(PendingCall& call) {
  if (call.header.identity.client != 0 && call.header.kind != wire::CallKind::kReleaseOutcomes) {
    Slots& slots = slots_[*call.header.home];
    slots.free.push_back(call.header.identity.slot);
    if (call.unanswered_copies > 0) slots.has_lost_copy[call.header.identity.slot] = true;
  }
  call.unanswered_copies = 0;
  call.state = PendingCall::State::kFree;
  call.may_have_run = false;
  call.failed_tries = 0;
  call.header = {};
  call.home_row.reset();
  call.problem.clear();
  call.body.clear();
  if (call.body.capacity() > kKeptBodyBytes) call.body = {};
  free_.push_back(call.index);
}

PendingCall* CallTable::find(uint64_t id, PendingCall::State state) {
  if (id % kCapacity >= calls_.size()) return nullptr;
  PendingCall& call = calls_[id % kCapacity];
  return call.header.id == id && call.state == state ? &call : nullptr;
}

std::vector<uint32_t> CallTable::releasable_slots(uint32_t home) const {
  std::vector<uint32_t> slots = slots_[home].free;
  std::erase_if(slots, [&](uint32_t slot) { return slots_[home].has_lost_copy[slot]; });
  return slots;
}

void CallTable::identify(PendingCall& call) {
  wire::Identity& identity = call.header.identity;
  identity.sequence = ++last_sequence_;
  if (identity.client != 0) return;
  identity.client = client_;
  if (slots_.size() <= *call.header.home) slots_.resize(size_t{*call.header.home} + 1);
  Slots& slots = slots_[*call.header.home];
  if (slots.free.empty()) {
    slots.free.push_back(static_cast<uint32_t>(slots.has_lost_copy.size()));
    slots.has_lost_copy.push_back(false);
  }
  identity.slot = slots.free.back();
  slots.free.pop_back();
}

}  // namespace tactus
