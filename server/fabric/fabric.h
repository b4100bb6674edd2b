// The data plane between nodes: READ and CAS against a peer's arena, and ordered messages.
#pragma once

#include <cstddef>
#include <cstdint>
#include <map>
#include <memory>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "common/ids.h"
#include "tactus/result.h"

namespace tactus {

// The one version number of all that fabrics exchange: connection info, hellos, frames and rings.
inline constexpr uint16_t kFabricFormat = 3;

inline constexpr size_t kMaxMessageBytes = size_t{64} << 20;
inline constexpr size_t kMaxReadBytes = size_t{16} << 10;

// The operations of a batch take effect in their order. Within one READ, cache lines are fetched in
// any order and at different times; an aligned 8-byte word is never torn.
struct RemoteOp {
  enum class Kind : uint8_t { kRead, kCas };

  Kind kind = Kind::kRead;
  uint32_t size = 0;       // Up to kMaxReadBytes; 8 for a CAS.
  Offset offset{};         // 8-byte aligned.
  void* result = nullptr;  // Any memory of the caller's; a CAS puts the word's old value there.
  uint64_t expected = 0;
  uint64_t desired = 0;
  // A batch is a series of stages, which take effect in order; on rdma each may cost a network
  // round trip. An operation normally starts a new stage. With this flag it joins the current
  // stage, and may take effect before that stage's READs, and if it is a CAS, before its CASes too.
  bool may_pass_reads = false;

  static RemoteOp read(Offset offset, size_t size, void* result) {
    return {Kind::kRead, static_cast<uint32_t>(size), offset, result};
  }
  static RemoteOp cas(Offset offset, uint64_t expected, uint64_t desired, uint64_t* old) {
    return {Kind::kCas, sizeof(uint64_t), offset, old, expected, desired};
  }

  RemoteOp passing_reads() const {
    RemoteOp op = *this;
    op.may_pass_reads = true;
    return op;
  }
};

// Counts the work requests posted to an RDMA device. A batch that is served by the CPU of the
// arena's owner travels as SENDs.
struct VerbCounts {
  uint64_t reads = 0;
  uint64_t cases = 0;
  uint64_t sends = 0;
  uint64_t fences = 0;     // READs and CASes that waited for all before them.
  uint64_t doorbells = 0;  // Calls of ibv_post_send.
};

// What Endpoint::poll() reports. The handlers may call post() and send().
class FabricEvents {
 public:
  virtual ~FabricEvents() = default;

  // The bytes last until the handler returns.
  virtual void on_message(NodeId peer, std::string_view message) = 0;
  virtual void on_complete(uint64_t ticket) = 0;
  // Reports, at most once for a peer, that the link to it has ended. Nothing more arrives from it,
  // its batches never complete, and what is sent to it is dropped. The peer may have died or closed
  // its mesh, the path to it may be broken, or an operation was outside its arena. A peer may be
  // dead without this being called.
  virtual void on_failure(NodeId peer, std::string_view cause) = 0;
};

// One worker's connection to the worker of the same number on each peer. Only that worker uses it,
// and no call blocks. What is sent before a connection is up waits for it.
class Endpoint {
 public:
  virtual ~Endpoint() = default;

  // Starts a batch of any length, and returns true if it has already completed; otherwise poll()
  // reports its ticket. `ops` is copied. The results must stay valid until then, and are written
  // only inside post() and poll(). Batches are not ordered against each other or against messages.
  // The peer may be this node only if !FabricTraits::cpu_atomics.
  virtual bool post(NodeId peer, std::span<const RemoteOp> ops, uint64_t ticket) = 0;

  // Queues a copy of `head` followed by `body` as one message. A peer's messages arrive once each,
  // in order. They may wait for flush() or poll().
  virtual void send(NodeId peer, std::string_view head, std::string_view body) = 0;
  virtual void flush() = 0;

  // Bytes queued that peers have not taken yet. The caller stops making work while this is large.
  virtual size_t backlog_bytes() const = 0;

  // Flushes, serves peers, and reports what has happened. Says whether it did anything.
  virtual bool poll(FabricEvents& events) = 0;

  // Call this before sleeping. It returns false if poll() has work already. Otherwise wait_fd()
  // becomes readable when poll() has work. The next poll() disarms.
  virtual bool arm() = 0;
  virtual int wait_fd() const = 0;

  // Zero on a fabric that uses no device.
  virtual VerbCounts verbs() const { return {}; }
};

// This node's part of the full mesh of connections among one view's members: an Endpoint for each
// worker. Destroying it closes them. No later mesh reuses a connection, so no message outlives its
// view.
class Mesh {
 public:
  virtual ~Mesh() = default;

  // What peers need to connect to this mesh: its addresses, and a secret that they must present.
  // The coordinator passes these bytes to the other members, in the field `card` of control.Ready.
  virtual std::string connection_info() const = 0;

  // Starts connecting, given every member's connection_info(), and waits for no peer. Call it once,
  // before the endpoints are used.
  virtual Result<void> connect(const std::map<NodeId, std::string>& infos) = 0;

  virtual Endpoint& endpoint(unsigned worker) = 0;
};

struct MeshPlan {
  ViewNumber view{};
  NodeId self{};
  std::vector<NodeId> members;  // With self.
  unsigned workers = 1;
};

struct FabricTraits {
  bool one_sided = false;   // A READ does not use the owner's CPU.
  bool cpu_atomics = true;  // The owner's CPU may CAS words that peers CAS.
  // Batches are cheaper when sent together, so callers should leave flushing to poll().
  bool flush_late = false;
};

// The memory that peers may reach.
struct ExposedMemory {
  char* base = nullptr;
  uint64_t size = 0;
  int fd = -1;  // The file behind it, which the shm fabric passes to peers.
};

// Lives as long as the node, and has at most one mesh at a time.
class Fabric {
 public:
  virtual ~Fabric() = default;

  virtual FabricTraits traits() const = 0;

  // The properties that must be the same on every node, each under a name that an operator knows.
  // They never change.
  virtual std::map<std::string, std::string> agreed() const { return {}; }

  // Checks whether this node can use the network. Call it only while there is no mesh. From check()
  // and open(), kUnavailable means that the fault may be temporary.
  virtual Result<void> check() { return {}; }

  virtual Result<std::unique_ptr<Mesh>> open(const MeshPlan& plan) = 0;
};

}  // namespace tactus
