#include "server/epoch/vote_exchange.h"

#include "common/log.h"

namespace tactus {

bool VoteExchange::poll() {
  const Epoch voted = gate_.voted();
  if (voted <= last_sent_ || !channel_.view().is_direct()) return false;
  last_sent_ = voted;
  for (const NodeId peer : channel_.view().peers())
    channel_.send(peer, MessageKind::kVote, voted, {});
  channel_.flush();
  return true;
}

void VoteExchange::take(NodeId peer, Epoch epoch) {
  TACTUS_CHECK(channel_.view().is_direct());
  votes_[raw(peer)] = epoch;
  Epoch by_all = epoch;
  for (const NodeId each : channel_.view().peers()) by_all = std::min(by_all, votes_[raw(each)]);
  gate_.on_peers_voted(by_all);
}

}  // namespace tactus
