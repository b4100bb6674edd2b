#include "server/fabric/verbs/queue_pair_handshake.h"

#include <algorithm>
#include <bit>

#include "common/bytes.h"

namespace tactus {
namespace {

constexpr uint32_t kQueueKey = 0x54616374;
constexpr size_t kSlotBytes = 128;

struct ReadyDatagram {
  PeerHello hello;
  uint64_t wants_answer = 0;
};

// A received datagram follows the space for a routing header, whether or not it had one.
static_assert(sizeof(ibv_grh) + sizeof(ReadyDatagram) <= kSlotBytes);

}  // namespace

uint32_t QueuePairHandshake::queue_entries(const Device& device, const PeerDirectory& directory) {
  return 2 * std::min<uint32_t>(2 * directory.plan().members.size(), device.limits().max_qp_wr);
}

QueuePairHandshake::QueuePairHandshake(const Device& device, const PeerDirectory& directory,
                                       unsigned worker, RegisteredMemory memory)
    : device_(device),
      directory_(directory),
      worker_(worker),
      depth_(queue_entries(device, directory) / 2),
      memory_(std::move(memory)) {}

Result<std::unique_ptr<QueuePairHandshake>> QueuePairHandshake::create(
    const Device& device, const PeerDirectory& directory, unsigned worker, ibv_cq* completions) {
  TACTUS_TRY_ASSIGN(RegisteredMemory memory,
                    device.allocate(queue_entries(device, directory) * kSlotBytes));
  std::unique_ptr<QueuePairHandshake> handshake(
      new QueuePairHandshake(device, directory, worker, std::move(memory)));
  ibv_qp_cap capacity{.max_send_wr = handshake->depth_, .max_recv_wr = handshake->depth_};
  TACTUS_TRY_ASSIGN(handshake->pair_, device.create_queue_pair(IBV_QPT_UD, completions, capacity));
  ibv_qp* pair = handshake->pair_.get();
  TACTUS_TRY(device.modify(pair,
                           {.qp_state = IBV_QPS_INIT, .qkey = kQueueKey, .port_num = device.port()},
                           IBV_QP_PKEY_INDEX | IBV_QP_PORT | IBV_QP_QKEY));
  for (uint32_t slot = 0; slot < handshake->depth_; ++slot)
    TACTUS_TRY(handshake->post_receive(slot));
  TACTUS_TRY(device.modify(pair, {.qp_state = IBV_QPS_RTR}, 0));
  TACTUS_TRY(device.modify(pair, {.qp_state = IBV_QPS_RTS}, IBV_QP_SQ_PSN));
  return handshake;
}

Result<void> QueuePairHandshake::add_peer(NodeId peer, std::shared_ptr<const Path> path,
                                          uint32_t pair_number) {
  destinations_[peer] = {std::move(path), pair_number};
  return send_ready(peer, false);
}

Result<void> QueuePairHandshake::send_ready(NodeId peer, bool wants_answer) {
  const auto destination = destinations_.find(peer);
  // A datagram that cannot be sent now counts as lost, and the caller repeats it.
  if (destination == destinations_.end() || sent_ - retired_ == depth_) return {};
  const size_t offset = (depth_ + sent_ % depth_) * kSlotBytes;
  write_fixed(memory_.at(offset), ReadyDatagram{directory_.hello_to(peer, worker_), wants_answer});
  ibv_sge piece = memory_.piece(offset, sizeof(ReadyDatagram));
  ibv_send_wr request{.wr_id = std::bit_cast<uint64_t>(WorkId{WorkId::Kind::kHandshakeSend}),
                      .sg_list = &piece,
                      .num_sge = 1,
                      .opcode = IBV_WR_SEND,
                      .send_flags = IBV_SEND_SIGNALED};
  request.wr.ud = {destination->second.path->address(), destination->second.number, kQueueKey};
  ibv_send_wr* refused = nullptr;
  if (const int error = ibv_post_send(pair_.get(), &request, &refused)) {
    return device_.failure("send a greeting", error);
  }
  ++sent_;
  return {};
}

Result<std::optional<NodeId>> QueuePairHandshake::complete(const ibv_wc& completion) {
  if (completion.status != IBV_WC_SUCCESS) {
    return Error{ErrorCode::kIo, "a greeting on " + device_.name() +
                                     " failed: " + ibv_wc_status_str(completion.status)};
  }
  const auto id = std::bit_cast<WorkId>(completion.wr_id);
  if (id.kind == WorkId::Kind::kHandshakeSend) {
    ++retired_;
    return std::nullopt;
  }
  Reader datagram({memory_.at(id.number * kSlotBytes), completion.byte_len});
  datagram.take(sizeof(ibv_grh));
  const auto ready = datagram.fixed<ReadyDatagram>();
  TACTUS_TRY(post_receive(id.number));
  if (!directory_.admits(ready.hello) || ready.hello.worker != worker_) return std::nullopt;
  if (ready.wants_answer != 0) TACTUS_TRY(send_ready(ready.hello.from, false));
  return ready.hello.from;
}

Result<void> QueuePairHandshake::post_receive(uint32_t slot) {
  ibv_sge piece = memory_.piece(slot * kSlotBytes, kSlotBytes);
  ibv_recv_wr request{std::bit_cast<uint64_t>(WorkId{WorkId::Kind::kHandshakeReceive, 0, {}, slot}),
                      nullptr, &piece, 1};
  ibv_recv_wr* refused = nullptr;
  if (const int error = ibv_post_recv(pair_.get(), &request, &refused)) {
    return device_.failure("listen for greetings", error);
  }
  return {};
}

}  // namespace tactus
