// A worker's dealings with its peers: one-sided operations and requests, a round at a time.
#pragma once

#include <deque>
#include <functional>
#include <vector>

#include "common/bytes.h"
#include "server/epoch/stream.h"
#include "server/fabric/fabric.h"
#include "server/txn/errands.h"

namespace tactus {

class Round;

struct PeerCounts {
  uint64_t messages = 0;
  uint64_t remote_ops = 0;
  uint64_t round_trips = 0;
};

// For one worker in one view. A request carries its sender's epoch, which the receiver enters
// before it serves the request; the reply carries the receiver's epoch after it has.
class Peers final : public FabricEvents {
 public:
  struct Parts {
    NodeId self;
    Arena& arena;
    Endpoint& endpoint;
    FabricTraits traits;
    EpochGate& gate;
    EpochStream& epochs;
    Scheduler& scheduler;
    // Answers one request of a message; a patient one in a fiber.
    std::function<void(NodeId peer, Reader& request, Buffer& reply)> serve;
    std::function<void(NodeId peer, std::string_view cause)> lose;
  };

  explicit Peers(Parts parts) : parts_(std::move(parts)), errands_(parts_.scheduler) {}

  const FabricTraits& traits() const { return parts_.traits; }
  const PeerCounts& counts() const { return counts_; }

  // Whether this thread's own atomic instructions may change the node's lock words.
  bool is_direct(NodeId node) const { return node == parts_.self && parts_.traits.cpu_atomics; }

  // Frees a lock, if it still is `lock`, without waiting.
  void unlock(NodeId node, Offset row, uint64_t lock);

  // Sends requests that need no reply. They are served in order with all else sent to the node.
  void tell(NodeId node, std::string_view requests) {
    send(node, MessageKind::kNotice, 0, requests);
  }

  Errands& errands() { return errands_; }

  void on_message(NodeId peer, std::string_view message) override;
  void on_complete(uint64_t ticket) override;
  void on_failure(NodeId peer, std::string_view cause) override { parts_.lose(peer, cause); }

 private:
  friend class Round;

  void send(NodeId peer, MessageKind kind, uint32_t round, std::string_view body);
  void serve_all(NodeId peer, std::string_view requests, Buffer& replies) const;

  Parts parts_;
  Errands errands_;
  PeerCounts counts_;
  std::vector<Round*> rounds_{nullptr};  // By ticket. Nobody waits for ticket 0.
  Buffer reply_;
  uint64_t ignored_ = 0;
};

// Gathers a fiber's operations and requests, sends one batch and one message to each node, and
// waits for all. It lives as long as its Peers is used. If a peer fails, the wait ends only with
// the view.
class Round {
 public:
  explicit Round(Peers& peers);
  Round(const Round&) = delete;

  // A READ takes effect after the node's earlier CASes. All else is ordered only across a fence,
  // which costs a NIC a round trip. This node's operations may take effect at once.
  void read(NodeId node, Offset offset, size_t size, void* result);
  void cas(NodeId node, Offset offset, uint64_t expected, uint64_t desired, uint64_t* old);
  void fence();

  // Where to append a request to a peer.
  Buffer& ask(NodeId peer) { return lane(peer).requests; }

  // As ask(), for a request whose answer may wait. So then may the others to that peer.
  Buffer& ask_patiently(NodeId peer) {
    lane(peer).kind = MessageKind::kPatientRequest;
    return ask(peer);
  }

  void wait();

  // In place of wait(), for requests that need no reply.
  void tell();

  // Drops what has been gathered.
  void abandon();

  // After wait(): the peer's replies, in the order of the requests.
  Reader& replies(NodeId peer) { return lane(peer).unread; }

 private:
  friend class Peers;

  struct Lane {
    NodeId node{};
    std::vector<RemoteOp> ops;
    bool fenced = false;  // Before the next operation.
    MessageKind kind = MessageKind::kRequest;
    Buffer requests;
    Buffer replies;
    Reader unread{{}};
  };

  Lane& lane(NodeId node);
  void add(NodeId node, RemoteOp op);
  void arrive();

  Peers& peers_;
  uint32_t ticket_;
  std::deque<Lane> lanes_;
  unsigned awaited_ = 0;
  Fiber* waiter_ = nullptr;
};

constexpr Offset offset_by(Offset offset, size_t bytes) { return Offset{raw(offset) + bytes}; }

}  // namespace tactus
