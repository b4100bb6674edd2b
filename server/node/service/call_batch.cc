#include "server/node/service/call_batch.h"

#include "common/log.h"

namespace tactus {
namespace {

constexpr size_t kMaxBatchArgs = size_t{1} << 20;
constexpr size_t kKeptValueBytes = 1024;
constexpr uint64_t kEndlessMs = uint64_t{1} << 40;  // Some decades, and far from overflow.

static_assert(raw(wire::CallKind::kOpenSnapshot) == raw(CallKind::kOpenSnapshot) &&
              raw(wire::CallKind::kReleaseSnapshot) == raw(CallKind::kReleaseSnapshot) &&
              raw(wire::CallKind::kReleaseOutcomes) == raw(CallKind::kReleaseOutcomes) &&
              raw(wire::Refusal::kWrongNode) == raw(Refusal::kWrongNode) &&
              raw(wire::Refusal::kForgotten) == raw(Refusal::kForgotten));

Error invalid(std::string message) { return {ErrorCode::kInvalidArgument, std::move(message)}; }

Error too_large(std::string_view what, size_t limit, std::string_view unit) {
  return {ErrorCode::kTooLarge,
          fmt::format("{} has more than the {} {} allowed", what, limit, unit)};
}

Error malformed() { return invalid("the message is not valid; encode it from tactus.proto"); }

Result<void> check(const wire::DecodedCall& call, Args args) {
  const wire::CallHeader& header = call.header;
  if (call.procedure.size() > kMaxNameBytes) {
    return too_large("the procedure name " + quote(call.procedure), kMaxNameBytes, "bytes");
  }
  if (call.arg_count > wire::kMaxCallArgs) {
    return too_large("the call", wire::kMaxCallArgs, "arguments");
  }
  if (header.kind > wire::CallKind::kReleaseOutcomes) {
    return invalid("the call's kind is not one that this node knows; see tactus.proto");
  }
  if (header.home.value_or(0) >= kMaxPartitions) {
    return invalid(
        fmt::format("there is no partition {}; Admin.GetStatus lists them", *header.home));
  }
  if (header.kind == wire::CallKind::kReleaseSnapshot && header.snapshot == 0) {
    return invalid("a release names no snapshot; give the epoch that opening it returned");
  }
  const bool releases = header.kind == wire::CallKind::kReleaseOutcomes;
  if (releases && (header.identity.client == 0 || args.size() != 1 ||
                   args.front().size() > wire::kMaxReleaseBytes)) {
    return invalid(
        fmt::format("a release of outcomes needs an identity, and one argument that "
                    "lists slots in at most {} bytes",
                    wire::kMaxReleaseBytes));
  }
  if (header.identity.client == 0) return {};
  if (!header.home || header.identity.sequence == 0) {
    return invalid("a call with an identity needs a home, and a sequence from 1");
  }
  if (header.snapshot != 0 || (header.kind != wire::CallKind::kRun && !releases)) {
    return invalid("a call on a snapshot writes nothing, so it takes no identity");
  }
  return {};
}

Instant deadline_of(uint64_t timeout_ms, Instant now) {
  if (timeout_ms >= kEndlessMs) return kNever;
  return now + std::chrono::milliseconds(timeout_ms == 0 ? wire::kDefaultTimeoutMs : timeout_ms);
}

void fill(Call& call, const wire::DecodedCall& decoded, Args args, Instant now) {
  const wire::CallHeader& header = decoded.header;
  const wire::Identity& identity = header.identity;
  call.tag = header.id;
  call.kind = static_cast<CallKind>(header.kind);
  call.procedure = decoded.procedure;
  call.home.reset();
  if (header.home) call.home = static_cast<PartitionId>(*header.home);
  call.snapshot = Epoch{header.snapshot};
  call.arrived = now;
  call.deadline = deadline_of(header.timeout_ms, now);
  call.identity = {};
  if (identity.client != 0) {
    call.identity = {identity.client, identity.slot, identity.sequence, identity.resent,
                     Epoch{identity.known_epoch}};
  }
  call.error.reset();
  if (Result<void> valid = check(decoded, args); !valid.ok()) refuse(call, valid.error());
}

}  // namespace

Result<void> CallBatch::parse_batch(CallOwner& owner, Instant now) {
  if (!wire::split_batch(bytes_.view(), wire::kMaxBatchCalls, encoded_calls_)) return malformed();
  if (encoded_calls_.size() > wire::kMaxBatchCalls) {
    return too_large("the batch", wire::kMaxBatchCalls, "calls");
  }
  return parse_calls(owner, now);
}

Result<void> CallBatch::parse_call(CallOwner& owner, Instant now) {
  encoded_calls_.assign(1, bytes_.view());
  return parse_calls(owner, now);
}

Result<void> CallBatch::parse_calls(CallOwner& owner, Instant now) {
  unanswered_ = encoded_calls_.size();
  if (calls_.size() < unanswered_) calls_.resize(unanswered_);
  args_.clear();
  arg_ends_.clear();
  wire::DecodedCall decoded;
  for (size_t i = 0; i < unanswered_; ++i) {
    const size_t first_arg = args_.size();
    if (!wire::decode_call(encoded_calls_[i], decoded, args_)) return malformed();
    if (args_.size() > kMaxBatchArgs) return too_large("the batch", kMaxBatchArgs, "arguments");
    arg_ends_.push_back(args_.size());
    calls_[i].owner = &owner;
    calls_[i].batch = this;
    fill(calls_[i], decoded, Args(args_).subspan(first_arg), now);
  }
  // Only now, since args_ moves as it grows.
  for (size_t i = 0, start = 0; i < unanswered_; start = arg_ends_[i++]) {
    calls_[i].args = Args(args_).subspan(start, arg_ends_[i] - start);
  }
  return {};
}

void CallBatch::restrict_to(const Result<Privilege>& caller) {
  for (Call& call : calls()) {
    if (!caller.ok()) {
      refuse(call, caller.error());
      call.settled = !call.identity.resent;  // An earlier copy may have come before a revocation.
      continue;
    }
    call.privilege = *caller;
    if (*caller != Privilege::kReadOnly) continue;
    // Recording an outcome is a write too, and a call that only reads can safely run again.
    call.identity = {};
    if (call.kind == CallKind::kReleaseOutcomes) {
      refuse(call, {ErrorCode::kPermissionDenied,
                    "read-only credentials have no outcomes, and may release none"});
    }
  }
}

bool CallBatch::retire(BatchedCall& call) {
  if (call.value.capacity() > kKeptValueBytes) std::string().swap(call.value);
  most_kept_bytes_ = std::max(most_kept_bytes_, call.value.capacity());
  return --unanswered_ == 0;
}

size_t CallBatch::used_bytes() const {
  return bytes_.size() + args_.size() * sizeof(std::string_view) +
         encoded_calls_.size() * (sizeof(BatchedCall) + kSmallResultBytes);
}

size_t CallBatch::reserved_bytes() const {
  return bytes_.capacity() + args_.capacity() * sizeof(std::string_view) +
         calls_.capacity() * sizeof(BatchedCall) + calls_.size() * most_kept_bytes_;
}

void refuse(Call& call, Error error, Refusal refusal) {
  // What is invalid is so in every copy; but another node, or a later moment, may have run it.
  const bool every_copy_fails = error.code != ErrorCode::kUnavailable;
  call.settled = every_copy_fails || !call.identity.resent;
  call.error = std::move(error);
  call.refusal = refusal;
  call.epoch = {};
  call.conflicts = 0;
}

wire::Reply reply_of(const Call& call) {
  wire::Reply reply{.id = call.tag, .epoch = raw(call.epoch), .conflicts = call.conflicts};
  if (!call.error) {
    reply.value = call.value;
    return reply;
  }
  reply.error = call.error->code;
  reply.message = call.error->message;
  reply.refusal = static_cast<wire::Refusal>(call.refusal);
  reply.settled = call.settled;
  return reply;
}

}  // namespace tactus
