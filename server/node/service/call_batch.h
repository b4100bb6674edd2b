// Turns the bytes of a request into Calls, and answered Calls into the bytes of replies.
#pragma once

#include <span>
#include <string_view>
#include <vector>

#include "common/bytes.h"
#include "common/wire/calls.h"
#include "server/node/calls/call.h"

namespace tactus {

class CallBatch;

struct BatchedCall : Call {
  CallBatch* batch = nullptr;
};

// The calls of one message, which refer to its bytes. It keeps its memory from one to the next.
class CallBatch {
 public:
  // Put the message here, and then parse it.
  Buffer& bytes() { return bytes_; }

  // For a tactus.v1.CallBatch and a tactus.v1.Call. They fail if the message as a whole is
  // malformed or too large. A call that is only invalid is given its `error`, and must not be run.
  Result<void> parse_batch(CallOwner& owner, Instant now);
  Result<void> parse_call(CallOwner& owner, Instant now);

  // After parsing: gives each call its caller's privilege, or refuses it with the error.
  void restrict_to(const Result<Privilege>& caller);

  std::span<BatchedCall> calls() { return {calls_.data(), encoded_calls_.size()}; }

  // Takes back one of its calls, whose reply has been encoded. Returns true for the last.
  bool retire(BatchedCall& call);

  // The memory that the message and its calls take, with their small results, and all that the
  // batch holds.
  size_t used_bytes() const;
  size_t reserved_bytes() const;

  size_t spare_bytes = 0;  // For its owner: what it has counted for keeping the batch.

 private:
  Result<void> parse_calls(CallOwner& owner, Instant now);

  Buffer bytes_;
  std::vector<std::string_view> encoded_calls_;
  std::vector<std::string_view> args_;
  std::vector<size_t> arg_ends_;
  std::vector<BatchedCall> calls_;
  size_t unanswered_ = 0;
  size_t most_kept_bytes_ = 0;  // For the value of any one call.
};

// Answers a call without running it.
void refuse(Call& call, Error error, Refusal refusal = Refusal::kNone);

// Refers to the call.
wire::Reply reply_of(const Call& call);

}  // namespace tactus
