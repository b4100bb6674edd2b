#include "server/fabric/verbs/greeter.h"

#include <algorithm>
#include <bit>

#include "common/bytes.h"

namespace tactus {
namespace {

constexpr uint32_t kQueueKey = 0x54616374;
constexpr size_t kSlotBytes = 128;

struct Greeting {
  Hello hello;
  uint64_t wants_answer = 0;
};

// A received datagram follows the space for a routing header, whether or not it had one.
static_assert(sizeof(ibv_grh) + sizeof(Greeting) <= kSlotBytes);

}  // namespace

uint32_t Greeter::queue_entries(const Device& device, const Roster& roster) {
  return 2 * std::min<uint32_t>(2 * roster.plan().members.size(), device.limits().max_qp_wr);
}

Greeter::Greeter(const Device& device, const Roster& roster, unsigned worker,
                 RegisteredMemory memory)
    : device_(device),
      roster_(roster),
      worker_(worker),
      depth_(queue_entries(device, roster) / 2),
      memory_(std::move(memory)) {}

Result<std::unique_ptr<Greeter>> Greeter::create(const Device& device, const Roster& roster,
                                                 unsigned worker, ibv_cq* completions) {
  TACTUS_TRY_ASSIGN(RegisteredMemory memory,
                    device.allocate(queue_entries(device, roster) * kSlotBytes));
  std::unique_ptr<Greeter> greeter(new Greeter(device, roster, worker, std::move(memory)));
  ibv_qp_cap capacity{.max_send_wr = greeter->depth_, .max_recv_wr = greeter->depth_};
  TACTUS_TRY_ASSIGN(greeter->pair_, device.create_queue_pair(IBV_QPT_UD, completions, capacity));
  ibv_qp* pair = greeter->pair_.get();
  TACTUS_TRY(device.modify(pair,
                           {.qp_state = IBV_QPS_INIT, .qkey = kQueueKey, .port_num = device.port()},
                           IBV_QP_PKEY_INDEX | IBV_QP_PORT | IBV_QP_QKEY));
  for (uint32_t slot = 0; slot < greeter->depth_; ++slot) TACTUS_TRY(greeter->post_receive(slot));
  TACTUS_TRY(device.modify(pair, {.qp_state = IBV_QPS_RTR}, 0));
  TACTUS_TRY(device.modify(pair, {.qp_state = IBV_QPS_RTS}, IBV_QP_SQ_PSN));
  return greeter;
}

Result<void> Greeter::introduce(NodeId peer, std::shared_ptr<const Path> path,
                                uint32_t greeter_number) {
  destinations_[peer] = {std::move(path), greeter_number};
  return greet(peer, false);
}

Result<void> Greeter::greet(NodeId peer, bool wants_answer) {
  const auto destination = destinations_.find(peer);
  // With a full queue, this is one more lost greeting.
  if (destination == destinations_.end() || sent_ - retired_ == depth_) return {};
  const size_t offset = (depth_ + sent_ % depth_) * kSlotBytes;
  write_fixed(memory_.at(offset), Greeting{roster_.hello_to(peer, worker_), wants_answer});
  ibv_sge piece = memory_.piece(offset, sizeof(Greeting));
  ibv_send_wr request{.wr_id = std::bit_cast<uint64_t>(WorkId{WorkId::Kind::kGreetingSent}),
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

Result<std::optional<NodeId>> Greeter::complete(const ibv_wc& completion) {
  if (completion.status != IBV_WC_SUCCESS) {
    return Error{ErrorCode::kIo, "a greeting on " + device_.name() +
                                     " failed: " + ibv_wc_status_str(completion.status)};
  }
  const auto id = std::bit_cast<WorkId>(completion.wr_id);
  if (id.kind == WorkId::Kind::kGreetingSent) {
    ++retired_;
    return std::nullopt;
  }
  Reader datagram({memory_.at(id.number * kSlotBytes), completion.byte_len});
  datagram.take(sizeof(ibv_grh));
  const auto greeting = datagram.fixed<Greeting>();
  TACTUS_TRY(post_receive(id.number));
  if (!roster_.admits(greeting.hello) || greeting.hello.worker != worker_) return std::nullopt;
  if (greeting.wants_answer != 0) TACTUS_TRY(greet(greeting.hello.from, false));
  return greeting.hello.from;
}

Result<void> Greeter::post_receive(uint32_t slot) {
  ibv_sge piece = memory_.piece(slot * kSlotBytes, kSlotBytes);
  ibv_recv_wr request{std::bit_cast<uint64_t>(WorkId{WorkId::Kind::kGreetingHeard, 0, {}, slot}),
                      nullptr, &piece, 1};
  ibv_recv_wr* refused = nullptr;
  if (const int error = ibv_post_recv(pair_.get(), &request, &refused)) {
    return device_.failure("listen for greetings", error);
  }
  return {};
}

}  // namespace tactus
