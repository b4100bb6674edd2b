#include "server/epoch/seal_exchange.h"

#include "common/log.h"

namespace tactus {
namespace {

enum SealFlag : uint8_t { kWrote = 1, kOpensSnapshot = 2, kExpiresSnapshots = 4 };

void encode_seal(const Seal& seal, Buffer& out) {
  const bool expires = seal.expires_through != Epoch{};
  out.put_fixed(static_cast<uint8_t>((seal.wrote ? kWrote : 0) |
                                     (seal.opens_snapshot ? kOpensSnapshot : 0) |
                                     (expires ? kExpiresSnapshots : 0)));
  if (expires) out.put_varint(raw(seal.expires_through));
  for (const Epoch snapshot : seal.closed_snapshots) out.put_varint(raw(snapshot));
}

Seal decode_seal(std::string_view bytes) {
  Reader in(bytes);
  const auto flags = in.fixed<uint8_t>();
  Seal seal{(flags & kWrote) != 0, (flags & kOpensSnapshot) != 0};
  if ((flags & kExpiresSnapshots) != 0) seal.expires_through = Epoch{in.varint()};
  while (!in.empty()) seal.closed_snapshots.push_back(Epoch{in.varint()});
  TACTUS_CHECK(in.ok());
  return seal;
}

}  // namespace

void SealExchange::send(Epoch epoch, const Seal& seal, std::span<const uint64_t> messages_sent) {
  encoded_.clear();
  encode_seal(seal, encoded_);
  if (view_.is_direct()) {
    for (const NodeId peer : view_.peers())
      channel_.send(peer, MessageKind::kSeal, epoch, encoded_.view());
    take(epoch, encoded_.view());
  } else {
    send_to_relay(epoch, encoded_.view(), messages_sent);
  }
  channel_.flush();
}

void SealExchange::on_message(NodeId peer, MessageHeader header, std::string_view body) {
  const Epoch epoch = header.epoch;
  if (header.kind == MessageKind::kSealForRelay) return relay(peer, epoch, body);
  if (header.kind == MessageKind::kRelayedSeals) return take_relayed(epoch, body);
  TACTUS_CHECK(header.kind == MessageKind::kSeal);
  channel_.note_entered(peer, next(epoch));
  take(epoch, body);
}

// The members take turns as the relay, which spreads the work and has the fabric try every path.
void SealExchange::send_to_relay(Epoch epoch, std::string_view seal,
                                 std::span<const uint64_t> messages_sent) {
  Buffer body;
  body.put_sized(seal);
  for (size_t position = 0; position < messages_sent.size(); ++position) {
    if (messages_sent[position] == 0) continue;
    body.put_fixed(view_.peers()[position]);
    body.put_varint(messages_sent[position]);
  }
  const NodeId node = view_.members()[raw(epoch) % view_.members().size()];
  if (node == view_.self()) return relay(node, epoch, body.view());
  channel_.send(node, MessageKind::kSealForRelay, epoch, body.view());
}

void SealExchange::relay(NodeId node, Epoch epoch, std::string_view body) {
  Reader in(body);
  relay_.seals.put_fixed(node);
  relay_.seals.put_sized(in.sized());
  while (!in.empty()) {
    const auto receiver = in.fixed<NodeId>();
    TACTUS_CHECK(raw(receiver) < relay_.messages_due.size());
    relay_.messages_due[raw(receiver)] += in.varint();
  }
  TACTUS_CHECK(in.ok());
  if (++relay_.count < view_.members().size()) return;

  Buffer all;
  for (const NodeId member : view_.members()) {
    all.clear();
    all.put_varint(std::exchange(relay_.messages_due.at(raw(member)), 0));
    all.put_raw(relay_.seals.view());
    if (member == view_.self()) {
      take_relayed(epoch, all.view());
    } else {
      channel_.send(member, MessageKind::kRelayedSeals, epoch, all.view());
    }
  }
  channel_.flush();
  relay_.count = 0;
  relay_.seals.clear();
}

void SealExchange::take_relayed(Epoch epoch, std::string_view body) {
  Reader in(body);
  epochs_[epoch].messages_due = in.varint();
  while (!in.empty()) {
    const auto node = in.fixed<NodeId>();
    TACTUS_CHECK(raw(node) <= kMaxNodeId);
    channel_.note_entered(node, next(epoch));
    take(epoch, in.sized());
  }
  TACTUS_CHECK(in.ok());
}

void SealExchange::take(Epoch epoch, std::string_view seal) {
  ++epochs_[epoch].seals;
  receiver_(epoch, decode_seal(seal));
}

}  // namespace tactus
