#include "server/epoch/epoch_channel.h"

namespace tactus {

EpochChannel::EpochChannel(const ClusterView& view, EpochGate& gate, Endpoint& endpoint)
    : view_(view), gate_(gate), endpoint_(endpoint) {
  for (const NodeId peer : view.peers()) entered_[raw(peer)] = view.cut().next;
}

void EpochChannel::send(NodeId peer, MessageKind kind, Epoch epoch, std::string_view body) {
  const MessageHeader header{kind, epoch};
  endpoint_.send(peer, {reinterpret_cast<const char*>(&header), sizeof header}, body);
  ++messages_sent_;
}

void EpochChannel::note_entered(NodeId peer, Epoch epoch) {
  Epoch& entered = entered_[raw(peer)];
  if (epoch <= entered) return;
  entered = epoch;
  gate_.enter(epoch);
}

}  // namespace tactus
