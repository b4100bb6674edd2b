// Carries votes straight between the members of a small view, so that each can see for itself that
// an epoch has committed. In a larger view the votes go to the coordinator instead.
#pragma once

#include "server/epoch/epoch_channel.h"

namespace tactus {

// Belongs to one worker in one view. Only one worker of each node uses it, the same on all nodes.
class VoteExchange {
 public:
  VoteExchange(EpochChannel& channel, EpochGate& gate)
      : channel_(channel), gate_(gate), last_sent_(channel.view().base_epoch()) {}

  // Sends the node's vote to its peers if it has a new one, and says whether it had.
  bool poll();

  void take(NodeId peer, Epoch epoch);

 private:
  EpochChannel& channel_;
  EpochGate& gate_;
  Epoch last_sent_;
  std::array<Epoch, kMaxNodeId + 1> votes_{};  // The last of each node.
};

}  // namespace tactus
