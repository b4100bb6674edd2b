// A worker's connection to the worker of the same number on each other node.
#pragma once

#include <deque>
#include <functional>
#include <map>
#include <vector>

#include "common/chaos.h"
#include "server/epoch/worker_epochs.h"
#include "server/fabric/fabric.h"
#include "server/peer/request_handlers.h"
#include "server/runtime/fiber_pool.h"

namespace tactus {

class Round;

struct PeerCounts {
  uint64_t messages = 0;
  uint64_t remote_ops = 0;
  uint64_t round_trips = 0;
};

// Belongs to one worker in one view. It takes all that arrives on the fabric: requests go to their
// handlers, replies to the Round that waits for them, and everything else to the epochs.
//
// A request carries its sender's epoch, which the receiver enters before it serves the request. The
// reply carries the epoch that the receiver was in afterwards.
//
// A reply is small unless its request came with a permit, and a worker has only a few permits for
// each peer. That bounds the replies which a peer has queued, however many fibers ask. The peer
// defers the requests that do not fit, and the Round sends those again with a permit.
class Peers final : public FabricEvents {
 public:
  struct Parts {
    NodeId self;
    Arena& arena;
    Endpoint& endpoint;
    FabricTraits traits;
    EpochGate& gate;
    WorkerEpochs& epochs;
    Scheduler& scheduler;
    // Called when a connection fails or a peer sends a malformed request. Only a new view mends it.
    std::function<void(NodeId peer, std::string_view cause)> on_peer_lost;
    Chaos* chaos = nullptr;
  };

  explicit Peers(Parts parts);

  // The most that a reply without a permit holds. Handlers that may block keep to it themselves.
  size_t small_reply_bytes() const { return small_reply_bytes_; }

  const FabricTraits& traits() const { return parts_.traits; }
  const PeerCounts& counts() const { return counts_; }
  RequestHandlers& handlers() { return handlers_; }
  FiberPool& fiber_pool() { return fiber_pool_; }

  // Whether this thread's own atomic instructions may change the node's lock words.
  bool is_direct(NodeId node) const { return node == parts_.self && parts_.traits.cpu_atomics; }

  // Clears a row's lock word if it still holds `lock`. Does not wait.
  void unlock(NodeId node, Offset row, uint64_t lock);

  // Sends requests that have no reply. The node serves them in order with all other messages.
  void notify(NodeId node, std::string_view requests) {
    send(node, MessageKind::kNotice, 0, requests);
  }

  void on_message(NodeId peer, std::string_view message) override;
  void on_complete(uint64_t ticket) override;
  void on_failure(NodeId peer, std::string_view cause) override {
    parts_.on_peer_lost(peer, cause);
  }

 private:
  friend class Round;

  // Set in the ticket of a request that has a permit, and in that of a reply which ends with the
  // 32-bit count of the request bytes that it answers.
  static constexpr uint32_t kHasPermit = uint32_t{1} << 31;
  static constexpr uint32_t kIsPartial = uint32_t{1} << 31;

  struct Permits {
    unsigned taken = 0;
    std::deque<Round*> waiting;
  };

  bool try_take_permit(NodeId peer);
  void send_with_permit(NodeId peer, Round& round);  // At once, or when one is returned.
  void return_permit(NodeId peer);
  void send(NodeId peer, MessageKind kind, uint32_t ticket, std::string_view body);
  void serve(NodeId peer, MessageKind kind, uint32_t ticket, std::string_view requests,
             Buffer& replies);

  Parts parts_;
  const size_t small_reply_bytes_;
  const size_t large_reply_bytes_;
  std::map<NodeId, Permits> permits_;
  RequestHandlers handlers_;
  FiberPool fiber_pool_;
  PeerCounts counts_;
  std::vector<Round*> rounds_{nullptr};  // By ticket. Nobody waits for ticket 0.
  Buffer replies_;
  uint64_t ignored_result_ = 0;
};

}  // namespace tactus
