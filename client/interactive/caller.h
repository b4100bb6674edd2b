// All that transactions and snapshots need of a cluster. The client implements it over gRPC; tests
// implement it over nodes in their own process.
#pragma once

#include <chrono>
#include <cstdint>
#include <memory>
#include <optional>
#include <string_view>

#include "common/wire/builtins.h"
#include "tactus/call_options.h"

namespace tactus {

using Timeout = std::optional<std::chrono::nanoseconds>;  // Absent for the client's default.

struct OpenSnapshot {
  uint64_t epoch = 0;
  unsigned home = 0;  // The partition whose primary opened it.
};

struct ReadPoint {
  uint64_t snapshot = 0;  // Zero for a call that is a transaction of its own.
  uint32_t node = 0;      // If set, this node runs the call, whatever its home.
};

class Caller {
 public:
  // call(), open_snapshot() and check_table() wait for their answers.
  virtual Reply call(std::string_view procedure, CallArgs args, const CallOptions& options,
                     ReadPoint at) = 0;
  virtual Result<OpenSnapshot> open_snapshot(Timeout timeout) = 0;
  // Fails if there is no such table, so that a buffered write can fail early. The commit checks
  // again.
  virtual Result<void> check_table(const Table& /*table*/, Timeout /*timeout*/) { return {}; }

  // Sends the release and does not wait for an answer.
  virtual void release_snapshot(OpenSnapshot snapshot) = 0;

 protected:
  ~Caller() = default;
};

// Keeps a snapshot open.
class SnapshotLease {
 public:
  static Result<std::unique_ptr<SnapshotLease>> open(Caller& caller, Timeout timeout) {
    TACTUS_TRY_ASSIGN(const OpenSnapshot snapshot, caller.open_snapshot(timeout));
    return std::make_unique<SnapshotLease>(caller, snapshot);
  }

  SnapshotLease(Caller& caller, OpenSnapshot snapshot) : caller_(caller), snapshot_(snapshot) {}
  SnapshotLease(const SnapshotLease&) = delete;
  SnapshotLease& operator=(const SnapshotLease&) = delete;
  ~SnapshotLease() { caller_.release_snapshot(snapshot_); }

  Caller& caller() const { return caller_; }
  uint64_t epoch() const { return snapshot_.epoch; }

 private:
  Caller& caller_;
  OpenSnapshot snapshot_;
};

inline Error malformed_reply(std::string_view procedure) {
  return {ErrorCode::kCorrupt, "the reply of " + std::string(procedure) +
                                   " is malformed; check that client and node versions match"};
}

// Decodes the result of a built-in procedure. The message refers to the bytes of `reply`.
template <typename Message>
Result<Message> decode_result(std::string_view procedure, const Reply& reply) {
  TACTUS_TRY(reply);
  Message message;
  if (!wire::decode(*reply, message)) return malformed_reply(procedure);
  return message;
}

}  // namespace tactus
