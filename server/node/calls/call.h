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

class ClientAccount;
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
  kReleaseSnapshot,  // Closes `snapshot`, if sent to the home that opened it. Otherwise it expires.
  // Deletes outcomes of `identity.client` in `home`, up to `identity.sequence`. The one argument
  // lists their slots, as varints.
  kReleaseOutcomes,
};

// A result up to this size is counted with its request, and so costs no accounting of its own.
inline constexpr uint32_t kSmallResultBytes = 256;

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
  uint64_t tag = 0;  // For the owner's own use.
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
  // If set, the call waits while this account has no room, and a result above `uncharged_bytes` is
  // charged to it. The owner takes the charge back when it gets the reply.
  ClientAccount* replies = nullptr;
  uint32_t uncharged_bytes = kSmallResultBytes;
  uint32_t charged_bytes = 0;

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

  // For the node's own use.
  const Routine* routine = nullptr;
  Epoch own_snapshot{};  // The snapshot that the node has opened for the procedure.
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
