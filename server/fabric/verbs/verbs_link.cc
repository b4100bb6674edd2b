#include "server/fabric/verbs/verbs_link.h"

#include <algorithm>
#include <bit>

#include "server/fabric/peer_directory.h"
#include "server/fabric/remote_op.h"

namespace tactus {
namespace {

constexpr size_t kSlotBytes = size_t{8} << 10;
constexpr size_t kResultRingBytes = size_t{256} << 10;
constexpr size_t kLandingAlignment = 64;
static_assert(kResultRingBytes >= 2 * kMaxReadBytes);

// The registered memory holds the result ring, then the send slots, then the receive slots.
constexpr size_t kSendSlots = kResultRingBytes;
constexpr size_t kReceiveSlots = kSendSlots + VerbsLink::kSlots * kSlotBytes;
constexpr size_t kMemoryBytes = kReceiveSlots + VerbsLink::kSlots * kSlotBytes;

// A completion frees every earlier request, so a few unsignalled packets never hold up the rest.
constexpr uint32_t kPacketsPerSignal = 8;

constexpr uint32_t kSequenceMask = (1U << 24) - 1;
// A lost packet stalls its epoch for one time-out, 4.096 us << 14 = 67 ms, and a link fails after
// seven time-outs. A failed link evicts no node: the next view makes new queue pairs.
constexpr uint8_t kAckTimeout = 14;
constexpr uint8_t kRetries = 6;  // Soft-RoCE takes 7 to mean for ever.
// Credits keep a receive posted, so a peer is "not ready" only while it pages memory in.
constexpr uint8_t kEndlessNotReadyRetries = 7;
constexpr uint8_t kNotReadyPause = 12;  // 0.64 ms.

struct PacketHeader {
  uint32_t tag = 0;
  uint32_t credits = 0;
};

}  // namespace

VerbsLink::VerbsLink(NodeId peer, const Device& device, uint32_t depth, RegisteredMemory memory,
                     VerbCounts& counts)
    : LinkBase(peer),
      device_(device),
      depth_(depth),
      counts_(counts),
      memory_(std::move(memory)),
      stream_(peer, device.arena()) {}

Result<std::unique_ptr<VerbsLink>> VerbsLink::create(NodeId peer, const Device& device,
                                                     ibv_cq* completions, uint32_t depth,
                                                     VerbCounts& counts) {
  TACTUS_TRY_ASSIGN(RegisteredMemory memory, device.allocate(kMemoryBytes));
  std::unique_ptr<VerbsLink> link(new VerbsLink(peer, device, depth, std::move(memory), counts));
  ibv_qp_cap capacity{.max_send_wr = depth, .max_recv_wr = kSlots};
  TACTUS_TRY_ASSIGN(link->pair_, device.create_queue_pair(IBV_QPT_RC, completions, capacity));
  link->inline_bytes_ = capacity.max_inline_data;
  link->address_ = {link->pair_->qp_num,
                    static_cast<uint32_t>(unguessable_number() & kSequenceMask),
                    static_cast<uint32_t>(unguessable_number())};
  TACTUS_TRY(device.modify(link->pair_.get(),
                           {.qp_state = IBV_QPS_INIT,
                            .qp_access_flags = device.remote_access(),
                            .port_num = device.port()},
                           IBV_QP_PKEY_INDEX | IBV_QP_PORT | IBV_QP_ACCESS_FLAGS));
  link->received_ = kSlots;
  TACTUS_TRY(link->repost_receives());
  link->credits_owed_ = 0;  // The peer starts with a credit for each slot.
  return link;
}

void VerbsLink::set_peer(const NodeRoute& route, const PairAddress& address) {
  peer_route_ = route;
  peer_address_ = address;
  nic_does_cas_ =
      route.atomics != AtomicsMode::kOwner && device_.limits().atomic_cap != IBV_ATOMIC_NONE;
}

Result<void> VerbsLink::connect() {
  const NodeRoute& route = peer_route_;
  TACTUS_TRY(
      device_.modify(pair_.get(),
                     {.qp_state = IBV_QPS_RTR,
                      .path_mtu = static_cast<ibv_mtu>(std::min(route.mtu, device_.route().mtu)),
                      .rq_psn = peer_address_.first_sequence,
                      .dest_qp_num = peer_address_.number,
                      .ah_attr = device_.path_to(route),
                      .max_dest_rd_atomic = static_cast<uint8_t>(device_.route().responder_depth),
                      .min_rnr_timer = kNotReadyPause},
                     IBV_QP_AV | IBV_QP_PATH_MTU | IBV_QP_DEST_QPN | IBV_QP_RQ_PSN |
                         IBV_QP_MAX_DEST_RD_ATOMIC | IBV_QP_MIN_RNR_TIMER));
  const auto initiator_depth = static_cast<uint32_t>(device_.limits().max_qp_init_rd_atom);
  TACTUS_TRY(device_.modify(
      pair_.get(),
      {.qp_state = IBV_QPS_RTS,
       .sq_psn = address_.first_sequence,
       .max_rd_atomic = static_cast<uint8_t>(std::min(initiator_depth, route.responder_depth)),
       .timeout = kAckTimeout,
       .retry_cnt = kRetries,
       .rnr_retry = kEndlessNotReadyRetries},
      IBV_QP_SQ_PSN | IBV_QP_MAX_QP_RD_ATOMIC | IBV_QP_RETRY_CNT | IBV_QP_RNR_RETRY |
          IBV_QP_TIMEOUT));
  connected_ = true;
  return {};
}

bool VerbsLink::post(std::span<const RemoteOp> ops, uint64_t ticket) {
  bool has_cas = false;
  for (const RemoteOp& op : ops) {
    has_cas |= op.kind == RemoteOp::Kind::kCas;
    if (is_allowed(op, peer_route_.arena_bytes)) continue;
    fail(refusal_of(op, peer_route_.arena_bytes));
    return false;
  }
  // The peer's CPU serves the whole batch, READs included, which keeps its order in one round trip.
  if (has_cas && !nic_does_cas_) {
    stream_.request(ops, ticket);
  } else {
    waiting_.add(ops, ticket);
  }
  return false;
}

bool VerbsLink::flush_now() {
  fail_unless(repost_receives());
  chain_length_ = 0;
  chain_ends_a_batch_ = false;
  // Packets are posted first, so that they wait behind no new fence. They have too few slots to
  // fill more than half the queue.
  while (in_flight_.size() < depth_ && (add_packet() || add_operation())) {
  }
  if (chain_length_ == 0) return false;
  ibv_send_wr& last = chain_[chain_length_ - 1];
  if (last.opcode != IBV_WR_SEND) last.send_flags |= IBV_SEND_SIGNALED;
  ++counts_.doorbells;
  ibv_send_wr* refused = nullptr;
  if (const int error = ibv_post_send(pair_.get(), chain_.data(), &refused)) {
    fail_unless(device_.failure("post to a send queue", error));
  }
  return true;
}

Result<void> VerbsLink::repost_receives() {
  const uint32_t count = received_ - reposted_;
  if (count == 0) return {};
  std::array<ibv_recv_wr, kSlots> chain;
  std::array<ibv_sge, kSlots> pieces;
  for (uint32_t i = 0; i < count; ++i) {
    const uint32_t slot = reposted_++ % kSlots;
    pieces[i] = memory_.piece(kReceiveSlots + slot * kSlotBytes, kSlotBytes);
    chain[i] = {std::bit_cast<uint64_t>(WorkId{WorkId::Kind::kReceive, 0, peer(), slot}),
                i + 1 < count ? &chain[i + 1] : nullptr, &pieces[i], 1};
  }
  ibv_recv_wr* refused = nullptr;
  if (const int error = ibv_post_recv(pair_.get(), chain.data(), &refused)) {
    return device_.failure("post to a receive queue", error);
  }
  credits_owed_ += count;
  return {};
}

// The last credit is kept for a packet that returns many credits. Otherwise both sides could run
// out, and neither could return any.
bool VerbsLink::add_packet() {
  const std::string_view payload =
      stream_.outgoing().front().substr(0, kSlotBytes - sizeof(PacketHeader));
  const bool may_send =
      credits_owed_ >= kSlots / 2 ? credits_ >= 1 : credits_ >= 2 && !payload.empty();
  if (!may_send || packets_sent_ - packets_retired_ == kSlots) return false;

  const size_t slot = kSendSlots + packets_sent_++ % kSlots * kSlotBytes;
  const size_t size = sizeof(PacketHeader) + payload.size();
  write_raw(write_fixed(memory_.at(slot), PacketHeader{peer_address_.tag, credits_owed_}), payload);
  stream_.outgoing().pop(payload.size());
  credits_owed_ = 0;
  --credits_;
  ++counts_.sends;

  ibv_send_wr& request = add_request(IBV_WR_SEND, memory_.piece(slot, size), {.is_packet = true});
  if (size <= inline_bytes_) request.send_flags |= IBV_SEND_INLINE;
  if (packets_sent_ % kPacketsPerSignal == 0) request.send_flags |= IBV_SEND_SIGNALED;
  return true;
}

bool VerbsLink::add_operation() {
  if (!waiting_.has_next()) return false;
  const uint32_t size = waiting_.next().op.size;
  uint64_t result_position =
      (results_used_ + kLandingAlignment - 1) / kLandingAlignment * kLandingAlignment;
  if (const size_t left = kResultRingBytes - result_position % kResultRingBytes; left < size)
    result_position += left;
  if (result_position + size - results_freed_ > kResultRingBytes) return false;
  results_used_ = result_position + size;

  const Work work{waiting_.pop(), result_position};
  // Signals the request before a fence if a batch has ended, so that the batch's completion does
  // not wait for the fenced work.
  if (work.queued.fenced && std::exchange(chain_ends_a_batch_, false)) {
    chain_[chain_length_ - 1].send_flags |= IBV_SEND_SIGNALED;
  }
  chain_ends_a_batch_ |= work.queued.ends_batch;
  const RemoteOp& op = work.queued.op;
  const bool is_read = op.kind == RemoteOp::Kind::kRead;
  ++(is_read ? counts_.reads : counts_.cases);
  counts_.fences += work.queued.fenced;
  ibv_send_wr& request = add_request(is_read ? IBV_WR_RDMA_READ : IBV_WR_ATOMIC_CMP_AND_SWP,
                                     memory_.piece(result_position % kResultRingBytes, size), work);
  const uint64_t address = peer_route_.arena_address + raw(op.offset);
  if (is_read) {
    request.wr.rdma = {address, peer_route_.arena_key};
  } else {
    request.wr.atomic = {address, op.expected, op.desired, peer_route_.arena_key};
  }
  if (work.queued.fenced) request.send_flags |= IBV_SEND_FENCE;
  return true;
}

ibv_send_wr& VerbsLink::add_request(ibv_wr_opcode opcode, ibv_sge piece, const Work& work) {
  in_flight_.push(work);
  const auto number = static_cast<uint32_t>(retired_ + in_flight_.size());
  const size_t index = chain_length_++;
  pieces_[index] = piece;
  chain_[index] = {.wr_id = std::bit_cast<uint64_t>(WorkId{WorkId::Kind::kSend, 0, peer(), number}),
                   .sg_list = &pieces_[index],
                   .num_sge = piece.length == 0 ? 0 : 1,  // To some cards a length of 0 is 2 GiB.
                   .opcode = opcode};
  if (index > 0) chain_[index - 1].next = &chain_[index];
  return chain_[index];
}

void VerbsLink::complete(const ibv_wc& completion, FabricEvents& events) {
  // An error completes even an unsignalled request, and flushes the posted receives too.
  if (completion.status != IBV_WC_SUCCESS) {
    return fail(fmt::format("a work request on {} failed: {} (vendor error {:#x})", device_.name(),
                            ibv_wc_status_str(completion.status), completion.vendor_err));
  }
  const auto id = std::bit_cast<WorkId>(completion.wr_id);
  if (id.kind == WorkId::Kind::kSend) return retire_through(id.number, events);
  receive(id.number, completion.byte_len, events);
}

void VerbsLink::retire_through(uint32_t number, FabricEvents& events) {
  while (retired_ != number) {
    ++retired_;
    const Work work = in_flight_.pop();
    if (work.is_packet) {
      ++packets_retired_;
      continue;
    }
    const QueuedOp& done = work.queued;
    write_raw(static_cast<char*>(done.op.result),
              {memory_.at(work.result_position % kResultRingBytes), done.op.size});
    results_freed_ = work.result_position + done.op.size;
    waiting_.retire(done);
    if (done.ends_batch) events.on_complete(done.ticket);
  }
}

void VerbsLink::receive(uint32_t slot, uint32_t size, FabricEvents& events) {
  Reader packet({memory_.at(kReceiveSlots + slot * kSlotBytes), size});
  const auto header = packet.fixed<PacketHeader>();
  if (!packet.ok() || header.tag != address_.tag || header.credits > kSlots - credits_) {
    return fail("a packet was damaged or from another view");
  }
  peer_ready_ = true;
  credits_ += header.credits;
  fail_unless(stream_.receive(packet.rest(), events));
  ++received_;  // Counted after the handlers, since a flush in one would repost the slot.
}

}  // namespace tactus
