// The messages of proto/tactus/v1/tactus.proto, which documents their fields. What is decoded
// refers to the bytes that it came from. Each decoder returns false if they are malformed.
#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string_view>
#include <vector>

#include "common/bytes.h"
#include "tactus/result.h"

namespace tactus::wire {

inline constexpr size_t kMaxBatchCalls = 16384;
inline constexpr size_t kMaxCallArgs = 65536;
// The most bytes in one call's arguments.
inline constexpr size_t kMaxCallBytes = size_t{60} << 20;
// A sender starts a new batch once one is this large.
inline constexpr size_t kBatchBytes = size_t{1} << 20;
// The most bytes in the list of slots that one call releases.
inline constexpr size_t kMaxReleaseBytes = 512;
inline constexpr uint64_t kDefaultTimeoutMs = 10'000;

enum class CallKind : uint8_t {
  kRun = 0,
  kOpenSnapshot = 1,
  kReleaseSnapshot = 2,
  kReleaseOutcomes = 3
};
enum class Refusal : uint8_t { kNone = 0, kWrongNode = 1, kForgotten = 2 };

struct Identity {
  uint64_t client = 0;
  uint32_t slot = 0;
  uint64_t sequence = 0;
  bool resent = false;
  uint64_t known_epoch = 0;
};

// A Call without its procedure and arguments: the fields that may differ when it is sent again.
struct CallHeader {
  uint64_t id = 0;
  CallKind kind = CallKind::kRun;
  std::optional<uint32_t> home;
  uint64_t timeout_ms = 0;
  Identity identity;
  uint64_t snapshot = 0;
};

struct DecodedCall {
  CallHeader header;
  std::string_view procedure;
  size_t arg_count = 0;  // If it is above kMaxCallArgs, decode_call() has kept no argument.
};

struct Reply {
  uint64_t id = 0;
  std::string_view value;
  uint64_t epoch = 0;
  uint32_t conflicts = 0;
  std::optional<ErrorCode> error;
  std::string_view message;
  Refusal refusal = Refusal::kNone;
  bool settled = false;
};

// Appends the fields of a Call that CallHeader leaves out.
void append_call_body(Buffer& body, std::string_view procedure,
                      std::span<const std::string_view> args);
void append_to_batch(Buffer& batch, const CallHeader& header, std::string_view body);

// Appends the call's arguments to `args`.
bool decode_call(std::string_view bytes, DecodedCall& call, std::vector<std::string_view>& args);

void append_reply(Buffer& out, const Reply& reply);
void append_to_batch(Buffer& batch, const Reply& reply);
bool decode_reply(std::string_view bytes, Reply& reply);

// Sets `items` to the calls or replies of a batch. It keeps at most `limit` + 1 of them, which is
// enough for the caller to see that the batch is over the limit.
bool split_batch(std::string_view batch, size_t limit, std::vector<std::string_view>& items);

}  // namespace tactus::wire
