// One worker's reliable-connected queue pair to one peer.
#pragma once

#include <array>
#include <cstdint>
#include <memory>

#include "server/fabric/framed_stream.h"
#include "server/fabric/linked_endpoint.h"
#include "server/fabric/queues.h"
#include "server/fabric/verbs/device.h"
#include "server/fabric/verbs/op_queue.h"

namespace tactus {

// The part of a node's connection info that identifies one queue pair.
struct PairAddress {
  uint32_t number = 0;
  uint32_t first_sequence = 0;  // Random, like `tag`: a device reuses the numbers of queue pairs.
  uint32_t tag = 0;             // Every packet for it starts with this.
};

// One-sided READs and CASes write their results to a registered ring, from which poll() copies
// them. The FramedStream travels as SENDs, called packets, into a ring of posted receives. Flow
// control is by credits: a packet uses one, and returns those for the receives that were posted
// again.
class VerbsLink : public LinkBase {
 public:
  static constexpr uint32_t kSlots = 32;  // For packets, in each direction.
  static constexpr uint32_t kMaxDepth = 128;
  static constexpr uint32_t kMinDepth = 2 * kSlots;

  // It adds at most `depth + kSlots` entries to the completion queue.
  static Result<std::unique_ptr<VerbsLink>> create(NodeId peer, const Device& device,
                                                   ibv_cq* completions, uint32_t depth,
                                                   VerbCounts& counts);

  const PairAddress& address() const { return address_; }

  // Names the queue pair at the other end. The link then accepts work, which waits until started().
  void set_peer(const NodeRoute& route, const PairAddress& address);

  // Connects the queue pair, so that it can receive and serve. It sends only after
  // note_peer_ready().
  Result<void> connect();
  void note_peer_ready() { peer_ready_ = true; }
  bool started() const { return connected_ && peer_ready_; }

  bool post(std::span<const RemoteOp> ops, uint64_t ticket);
  void send(std::string_view head, std::string_view body) { stream_.send(head, body); }
  size_t backlog_bytes() const { return stream_.outgoing().size(); }

  // Posts, with one doorbell, all the waiting work for which the send queue has room.
  bool flush() {
    const bool idle = !waiting_.has_next() && stream_.outgoing().empty() &&
                      credits_owed_ < kSlots / 2 && reposted_ == received_;
    return !idle && started() && flush_now();
  }

  void complete(const ibv_wc& completion, FabricEvents& events);

 private:
  struct Work {
    QueuedOp queued;
    uint64_t result_position = 0;  // Its place in the result ring, before wrapping.
    bool is_packet = false;
  };

  VerbsLink(NodeId peer, const Device& device, uint32_t depth, RegisteredMemory memory,
            VerbCounts& counts);

  bool flush_now();
  Result<void> repost_receives();
  bool add_packet();
  bool add_operation();
  ibv_send_wr& add_request(ibv_wr_opcode opcode, ibv_sge piece, const Work& work);
  void retire_through(uint32_t number, FabricEvents& events);
  void receive(uint32_t slot, uint32_t size, FabricEvents& events);

  const Device& device_;
  const uint32_t depth_;
  VerbCounts& counts_;
  RegisteredMemory memory_;
  Handle<ibv_qp> pair_;  // Destroyed first, after which the device leaves the memory alone.
  uint32_t inline_bytes_ = 0;
  PairAddress address_;
  NodeRoute peer_route_;
  PairAddress peer_address_;
  bool nic_does_cas_ = false;
  bool connected_ = false;
  bool peer_ready_ = false;

  FramedStream stream_;
  OpQueue waiting_;
  Fifo<Work> in_flight_;  // The send queue, which completes in order.
  uint32_t retired_ = 0;
  uint64_t results_used_ = 0;
  uint64_t results_freed_ = 0;
  uint32_t packets_sent_ = 0;
  uint32_t packets_retired_ = 0;
  uint32_t credits_ = kSlots;
  uint32_t credits_owed_ = 0;
  uint32_t received_ = 0;
  uint32_t reposted_ = 0;

  size_t chain_length_ = 0;
  bool chain_ends_a_batch_ = false;  // Counting only the requests after the chain's last fence.
  std::array<ibv_send_wr, kMaxDepth> chain_{};
  std::array<ibv_sge, kMaxDepth> pieces_{};
};

}  // namespace tactus
