#include "server/peer/peers.h"

#include "common/log.h"
#include "server/peer/round.h"

namespace tactus {
namespace {

constexpr size_t kSmallReplyBytes = size_t{128} << 10;
constexpr size_t kLargeReplyBytes = size_t{512} << 10;  // One row or page may come on top.
constexpr unsigned kPermitsPerPeer = 2;

struct [[gnu::packed]] RoundHeader {
  MessageHeader message;
  uint32_t ticket = 0;
};

bool has_round_header(MessageKind kind) {
  return kind == MessageKind::kRequest || kind == MessageKind::kReply ||
         kind == MessageKind::kBlockingRequest || kind == MessageKind::kNotice;
}

}  // namespace

Peers::Peers(Parts parts)
    : parts_(std::move(parts)),
      small_reply_bytes_(shrinkable(parts_.chaos, "peer.small_reply_bytes", kSmallReplyBytes)),
      large_reply_bytes_(shrinkable(parts_.chaos, "peer.large_reply_bytes", kLargeReplyBytes)),
      fiber_pool_(parts_.scheduler) {}

void Peers::unlock(NodeId node, Offset row, uint64_t lock) {
  if (is_direct(node)) {
    parts_.arena.at<Row>(row)->lock.compare_exchange_strong(lock, 0);
    return;
  }
  const RemoteOp release = RemoteOp::cas(row, lock, 0, &ignored_result_);
  ++counts_.remote_ops;
  parts_.endpoint.post(node, {&release, 1}, 0);
}

void Peers::on_message(NodeId peer, std::string_view message) {
  Reader in(message);
  const auto header = in.fixed<MessageHeader>();
  TACTUS_CHECK(in.ok());
  if (!has_round_header(header.kind)) return parts_.epochs.on_message(peer, header, in.rest());

  const auto ticket = in.fixed<uint32_t>();
  TACTUS_CHECK(in.ok());
  parts_.epochs.note_entered(peer, header.epoch);
  if (header.kind == MessageKind::kReply) {
    const uint32_t round = ticket & ~kIsPartial;
    TACTUS_CHECK(round != 0 && round < rounds_.size());
    rounds_[round]->take_replies(peer, in.rest(), /*is_partial=*/round != ticket);
  } else if (header.kind == MessageKind::kBlockingRequest) {
    fiber_pool_.start([this, peer, ticket, requests = std::string(in.rest())] {
      Buffer replies;
      serve(peer, MessageKind::kBlockingRequest, ticket, requests, replies);
    });
  } else {
    replies_.clear();
    serve(peer, header.kind, ticket, in.rest(), replies_);
  }
}

void Peers::serve(NodeId peer, MessageKind kind, uint32_t ticket, std::string_view requests,
                  Buffer& replies) {
  const Blocking allowed = kind == MessageKind::kBlockingRequest ? Blocking::kYes : Blocking::kNo;
  const bool has_permit = (ticket & kHasPermit) != 0;
  ReplyLimit limit;
  if (kind == MessageKind::kRequest)
    limit = {has_permit ? large_reply_bytes_ : small_reply_bytes_, has_permit};
  const Result<size_t> served = handlers_.serve_within(limit, peer, requests, allowed, replies);
  if (!served.ok()) return parts_.on_peer_lost(peer, served.error().message);
  if (kind == MessageKind::kNotice) return;
  ticket &= ~kHasPermit;
  if (*served < requests.size()) {
    reach(parts_.chaos, "peer.request_deferred");
    replies.put_fixed(static_cast<uint32_t>(*served));
    ticket |= kIsPartial;
  }
  send(peer, MessageKind::kReply, ticket, replies.view());
}

bool Peers::try_take_permit(NodeId peer) {
  Permits& permits = permits_[peer];
  if (permits.taken == kPermitsPerPeer) return false;
  ++permits.taken;
  return true;
}

void Peers::send_with_permit(NodeId peer, Round& round) {
  if (try_take_permit(peer)) return round.send_deferred(peer);
  permits_[peer].waiting.push_back(&round);
}

// A request with a permit never blocks, so its permit comes back after one round trip.
void Peers::return_permit(NodeId peer) {
  Permits& permits = permits_[peer];
  if (permits.waiting.empty()) {
    --permits.taken;
    return;
  }
  permits.waiting.front()->send_deferred(peer);
  permits.waiting.pop_front();
}

void Peers::on_complete(uint64_t ticket) {
  if (ticket != 0) rounds_.at(ticket)->count_arrival();
}

void Peers::send(NodeId peer, MessageKind kind, uint32_t ticket, std::string_view body) {
  const RoundHeader header{{kind, parts_.gate.entered()}, ticket};
  parts_.endpoint.send(peer, {reinterpret_cast<const char*>(&header), sizeof header}, body);
  ++counts_.messages;
}

}  // namespace tactus
