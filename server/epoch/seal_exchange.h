// Delivers each member's seal of an epoch to all the others. A seal says that its sender has sent
// all its writes of that epoch.
//
// In a small view a seal goes straight to every peer, behind the writes. That takes n(n - 1)
// messages, so in a larger view the seals go through one member, the relay, in 2(n - 1). A relayed
// seal can overtake the writes, so it says how many messages of writes each node must have first.
#pragma once

#include <functional>
#include <span>
#include <vector>

#include "server/epoch/epoch_channel.h"

namespace tactus {

// What else a worker tells every node with its seal.
struct Seal {
  bool wrote = false;
  bool opens_snapshot = false;  // Of the sealed epoch.
  Epoch
      expires_through{};  // If set, the sender needs the memory that snapshots up to this one hold.
  std::vector<Epoch> closed_snapshots;
};

// Belongs to one worker in one view.
class SealExchange {
 public:
  // Called once for each member's seal, this node's included, as it arrives.
  using Receiver = std::function<void(Epoch epoch, const Seal& seal)>;

  SealExchange(EpochChannel& channel, Receiver receiver)
      : channel_(channel), view_(channel.view()), receiver_(std::move(receiver)) {}

  // `messages_sent` counts the epoch's messages of writes, in the order of the view's peers.
  void send(Epoch epoch, const Seal& seal, std::span<const uint64_t> messages_sent);

  // Takes a kSeal, a kSealForRelay or a kRelayedSeals.
  void on_message(NodeId peer, MessageHeader header, std::string_view body);

  // Whether every member has sealed the epoch, and the writes that the seals follow have arrived.
  bool is_complete(Epoch epoch, uint64_t messages_taken) const {
    return epochs_[epoch].seals == view_.members().size() &&
           messages_taken >= epochs_[epoch].messages_due;
  }

  // Forgets a complete epoch.
  void finish(Epoch epoch) { epochs_[epoch] = {}; }

 private:
  struct Progress {
    unsigned seals = 0;
    uint64_t messages_due = 0;  // Zero unless the seals were relayed.
  };

  // The closing epoch's seals, while this node is its relay.
  struct Relay {
    unsigned count = 0;
    Buffer seals;
    std::array<uint64_t, kMaxNodeId + 1> messages_due{};  // By node.
  };

  void send_to_relay(Epoch epoch, std::string_view seal, std::span<const uint64_t> messages_sent);
  void relay(NodeId node, Epoch epoch, std::string_view body);
  void take_relayed(Epoch epoch, std::string_view body);
  void take(Epoch epoch, std::string_view seal);

  EpochChannel& channel_;
  const ClusterView& view_;
  Receiver receiver_;
  PerEpoch<Progress> epochs_;
  Relay relay_;
  Buffer encoded_;
};

}  // namespace tactus
