// A client's request on its way through a node.
#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <string_view>

#include "common/clock.h"
#include "common/ids.h"
#include "common/privilege.h"
#include "tactus/procedure.h"

namespace tactus {

struct Call;
struct Routine;

// Makes a call take effect at most once, however often it is sent. A client has one call at a time
// in each slot, and sends every copy of it to the same home partition.
struct CallIdentity {
  uint64_t client = 0;  // Random; zero for a call that is not protected.
  uint32_t slot = 0;
  uint64_t sequence = 0;  // Grows with each call in the slot.
  bool resent = false;    // An earlier copy may have run, or may yet.
  Epoch known_epoch{};    // A committed epoch that the client knew before it sent the first copy.
};

enum class CallKind : uint8_t {
  kRun,              // Runs `procedure`.
  kOpenSnapshot,     // Replies, once it has committed, with an epoch that every node keeps.
  kReleaseSnapshot,  // Of `snapshot`; with the home that opened it. Otherwise it expires.
};

// Why a call's reply says nothing of its procedure. This copy of the call did not run.
enum class Refusal : uint8_t {
  kNone,
  kWrongNode,  // The node is not the home's primary, or is not serving. Look it up and send again.
  kForgotten,  // `known_epoch` is older than the outcomes that the home remembers.
};

// Owns calls, and gets them back on a worker's thread.
class CallOwner {
 public:
  virtual ~CallOwner() = default;

  // The calls have their replies, and the node no longer refers to them. Must not block.
  virtual void on_replies(std::span<Call* const> calls) = 0;
};

struct Call {
  CallOwner* owner = nullptr;
  uint64_t tag = 0;  // The owner's.
  CallKind kind = CallKind::kRun;
  Privilege privilege = Privilege::kDaemon;
  std::string_view procedure;
  Args args;
  // Without one, any serving node runs the call, and `identity` must be empty.
  std::optional<PartitionId> home;
  // If set, the procedure only reads, as of this open snapshot, on any serving node, and is
  // answered at once. kTooOld if it has expired or the membership has changed.
  Epoch snapshot{};
  // Past it, a call that has not committed fails with kUnavailable or kConflict. Once it has
  // committed, its reply waits for its epoch however long that takes.
  Instant deadline = kNever;
  Instant arrived = kNever;  // Its latency counts from here; kNever keeps it out of the metrics.
  CallIdentity identity;

  // The reply. Its owner may reuse the call; Node::submit() resets all from here on.
  Refusal refusal = Refusal::kNone;
  std::optional<Error> error;  // Also set with a refusal.
  std::string value;
  // The committed epoch that it ran in; with a refusal, the last one known.
  Epoch epoch{};
  uint32_t conflicts = 0;
  // `error` is the call's recorded outcome, or no other copy was sent. Otherwise it speaks only for
  // this copy, and an earlier one may have committed.
  bool settled = false;

  // The node's own.
  const Routine* routine = nullptr;
  Epoch own_snapshot{};
};

// Where the gRPC service hands calls in.
class CallSink {
 public:
  virtual ~CallSink() = default;

  // Any thread. Each call is answered exactly once, at the latest when the node stops. The caller
  // bounds how many it has outstanding.
  virtual void submit(std::span<Call* const> calls) = 0;
};

}  // namespace tactus
