// One round trip: a fiber's one-sided operations and requests to any number of nodes.
#pragma once

#include <deque>
#include <functional>
#include <vector>

#include "server/peer/peers.h"

namespace tactus {

// Gathers operations and requests, sends each node one batch and one message, and waits for them
// all. It is reused for round after round, and must live as long as its Peers is polled. If a peer
// fails, the wait ends only when the view does.
class Round {
 public:
  // Is told of the bytes that are about to arrive, when a peer has deferred requests because their
  // replies are large. It may abandon() the round and throw.
  using LargeReplyObserver = std::function<void(size_t bytes)>;

  explicit Round(Peers& peers, LargeReplyObserver observer = nullptr);
  Round(const Round&) = delete;

  // A READ takes effect after the earlier CASes to the same node. Other operations are ordered only
  // across a fence(), which costs a NIC a round trip. Operations on this node may take effect at
  // once.
  void read(NodeId node, Offset offset, size_t size, void* result);
  void cas(NodeId node, Offset offset, uint64_t expected, uint64_t desired, uint64_t* old);
  void fence();

  // The buffer to which a request for the peer is appended.
  Buffer& request(NodeId peer) { return lane(peer).requests; }

  // The buffer for a request whose handler may wait. The peer then serves this round's whole
  // message in a fiber of its own.
  Buffer& blocking_request(NodeId peer) {
    lane(peer).kind = MessageKind::kBlockingRequest;
    return request(peer);
  }

  // Sends what has been gathered, and suspends the fiber until all of it is answered.
  void wait();

  // Sends the gathered requests as notices, which have no reply, and does not wait.
  void notify();

  // Drops what has been gathered.
  void abandon();

  // The peer's replies to the last wait(), in the order of the requests.
  Reader& replies(NodeId peer) { return lane(peer).unread; }

  // The bytes of the replies that it holds.
  size_t reply_bytes() const;

  // Whether it has had a reply whose buffer is too large to keep.
  bool has_grown() const { return has_grown_; }

  // Frees its large buffers, and with them the replies. Nothing may be gathered or under way.
  void release_memory();

 private:
  friend class Peers;

  // What goes to one node, and what has come back.
  struct Lane {
    NodeId node{};
    std::vector<RemoteOp> ops;
    bool fenced = false;  // The next operation must follow all the earlier ones.
    MessageKind kind = MessageKind::kRequest;
    Buffer requests;      // They stay until they are answered.
    size_t answered = 0;  // The bytes of `requests` that partial replies have answered.
    bool has_permit = false;
    bool expects_large =
        false;  // The last reply was large, so the next request tries for a permit.
    Buffer replies;
    Reader unread{{}};
  };

  Lane& lane(NodeId node);
  void add(NodeId node, RemoteOp op);
  void send(Lane& to);
  void await_arrivals();
  void ask_for_deferred();
  void send_deferred(NodeId peer);
  void take_replies(NodeId peer, std::string_view replies, bool is_partial);
  void count_arrival();

  Peers& peers_;
  uint32_t ticket_;
  std::deque<Lane> lanes_;
  unsigned awaited_ = 0;
  Fiber* waiter_ = nullptr;
  bool has_deferred_ = false;
  bool has_grown_ = false;
  LargeReplyObserver observer_;
};

constexpr Offset offset_by(Offset offset, size_t bytes) { return Offset{raw(offset) + bytes}; }

}  // namespace tactus
