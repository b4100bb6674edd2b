#include "server/txn/peers.h"

#include "common/log.h"

namespace tactus {
namespace {

struct [[gnu::packed]] RoundHeader {
  MessageHeader message;
  uint32_t round = 0;
};

bool is_for_peers(MessageKind kind) {
  return kind == MessageKind::kRequest || kind == MessageKind::kReply ||
         kind == MessageKind::kPatientRequest || kind == MessageKind::kNotice;
}

}  // namespace

void Peers::unlock(NodeId node, Offset row, uint64_t lock) {
  if (is_direct(node)) {
    parts_.arena.at<Row>(row)->lock.compare_exchange_strong(lock, 0);
    return;
  }
  const RemoteOp release = RemoteOp::cas(row, lock, 0, &ignored_);
  ++counts_.remote_ops;
  parts_.endpoint.post(node, {&release, 1}, 0);
}

void Peers::on_message(NodeId peer, std::string_view message) {
  Reader in(message);
  const auto header = in.fixed<MessageHeader>();
  TACTUS_CHECK(in.ok());
  if (!is_for_peers(header.kind)) {
    parts_.epochs.on_message(peer, header, in.rest());
    return;
  }
  const auto ticket = in.fixed<uint32_t>();
  TACTUS_CHECK(in.ok());
  parts_.epochs.note_entered(peer, header.epoch);
  if (header.kind == MessageKind::kPatientRequest) {
    return errands_.start([this, peer, ticket, requests = std::string(in.rest())] {
      Buffer replies;
      serve_all(peer, requests, replies);
      send(peer, MessageKind::kReply, ticket, replies.view());
    });
  }
  if (header.kind != MessageKind::kReply) {
    reply_.clear();
    serve_all(peer, in.rest(), reply_);
    if (header.kind == MessageKind::kRequest)
      send(peer, MessageKind::kReply, ticket, reply_.view());
    return;
  }
  TACTUS_CHECK(ticket != 0 && ticket < rounds_.size());
  Round& round = *rounds_[ticket];
  Round::Lane& lane = round.lane(peer);
  lane.replies.clear();
  lane.replies.put_raw(in.rest());
  lane.unread = Reader(lane.replies.view());
  round.arrive();
}

void Peers::serve_all(NodeId peer, std::string_view requests, Buffer& replies) const {
  Reader in(requests);
  while (!in.empty()) parts_.serve(peer, in, replies);
  TACTUS_CHECK(in.ok());
}

void Peers::on_complete(uint64_t ticket) {
  if (ticket != 0) rounds_.at(ticket)->arrive();
}

void Peers::send(NodeId peer, MessageKind kind, uint32_t round, std::string_view body) {
  const RoundHeader header{{kind, parts_.gate.entered()}, round};
  parts_.endpoint.send(peer, {reinterpret_cast<const char*>(&header), sizeof header}, body);
  ++counts_.messages;
}

Round::Round(Peers& peers) : peers_(peers), ticket_(static_cast<uint32_t>(peers.rounds_.size())) {
  peers.rounds_.push_back(this);
}

void Round::read(NodeId node, Offset offset, size_t size, void* result) {
  if (!peers_.is_direct(node)) {
    add(node, RemoteOp::read(offset, size, result));
    return;
  }
  const auto* words = peers_.parts_.arena.at<std::atomic<uint64_t>>(offset);
  for (size_t i = 0; i < size / sizeof(uint64_t); ++i) {
    write_fixed(static_cast<char*>(result) + i * sizeof(uint64_t), words[i].load());
  }
}

void Round::cas(NodeId node, Offset offset, uint64_t expected, uint64_t desired, uint64_t* old) {
  if (!peers_.is_direct(node)) {
    add(node, RemoteOp::cas(offset, expected, desired, old));
    return;
  }
  peers_.parts_.arena.at<std::atomic<uint64_t>>(offset)->compare_exchange_strong(expected, desired);
  *old = expected;
}

void Round::wait() {
  bool travelled = false;
  for (Lane& each : lanes_) {
    if (!each.ops.empty()) {
      travelled = true;
      peers_.counts_.remote_ops += each.ops.size();
      if (!peers_.parts_.endpoint.post(each.node, each.ops, ticket_)) ++awaited_;
      each.ops.clear();
      each.fenced = false;
    }
    if (!each.requests.empty()) {
      travelled = true;
      peers_.send(each.node, std::exchange(each.kind, MessageKind::kRequest), ticket_,
                  each.requests.view());
      each.requests.clear();
      ++awaited_;
    }
  }
  if (travelled) ++peers_.counts_.round_trips;
  if (awaited_ == 0) return;
  if (!peers_.traits().flush_late) peers_.parts_.endpoint.flush();
  waiter_ = &peers_.parts_.scheduler.current();
  while (awaited_ > 0) peers_.parts_.scheduler.suspend();
}

void Round::tell() {
  for (Lane& each : lanes_) {
    if (!each.requests.empty()) peers_.tell(each.node, each.requests.view());
    each.requests.clear();
  }
}

void Round::abandon() {
  for (Lane& each : lanes_) {
    each.kind = MessageKind::kRequest;
    each.ops.clear();
    each.requests.clear();
  }
}

Round::Lane& Round::lane(NodeId node) {
  for (Lane& each : lanes_) {
    if (each.node == node) return each;
  }
  return lanes_.emplace_back(Lane{.node = node});
}

void Round::add(NodeId node, RemoteOp op) {
  Lane& to = lane(node);
  to.ops.push_back(std::exchange(to.fenced, false) ? op : op.passing_reads());
}

void Round::fence() {
  for (Lane& each : lanes_) each.fenced = !each.ops.empty();
}

void Round::arrive() {
  TACTUS_CHECK(awaited_ > 0);
  if (--awaited_ == 0) peers_.parts_.scheduler.resume(*waiter_);
}

}  // namespace tactus
