#include "server/coordinator/epoch_commit.h"

namespace tactus::coordination {

EpochCommit::EpochCommit(const ClusterRecord& record, NodeRegistry& registry, Chaos* chaos)
    : record_(record),
      registry_(registry),
      committed_(previous(record.cuts.back().next)),
      resend_(chaos) {
  reported_.fill(committed_);
  sent_ceiling_.fill(record.ceiling);
}

void EpochCommit::on_want(NodeId node, const control::Want& want, Instant now) {
  if (ViewNumber{want.view()} != record_.view || alone()) return;
  // The node waits for an epoch that has committed, so the announcement was lost or is on its way.
  if (Epoch{want.epoch()} <= committed_ && !preparing_) send_advance(node);
  note_wanted(Epoch{want.epoch()}, now);
}

void EpochCommit::on_vote(NodeId node, const control::Vote& vote, Instant now) {
  if (ViewNumber{vote.view()} != record_.view) return;
  if (alone()) {
    drained_ = draining_ && vote.drained();
    return;
  }
  const Epoch epoch{vote.epoch()};
  if (!preparing_ || epoch <= committed_ || voted_[raw(node)]) return;
  voted_.set(raw(node));
  if (vote.drained()) ++drained_votes_;
  if (vote.want_next()) wanted_ = std::max(wanted_, next(epoch));
  if (voted_.count() < record_.members.size()) return;

  committed_ = next(committed_);
  drained_ = drained_ || drained_votes_ == record_.members.size();
  advance(now);
}

void EpochCommit::on_pong(NodeId node, const control::Pong& pong, Instant now) {
  if (ViewNumber{pong.view()} != record_.view) return;
  if (alone()) {
    committed_ = std::max(committed_, Epoch{pong.committed()});
    send_advance(node);  // Nothing else would repeat a new ceiling.
    return;
  }
  const Epoch committed{pong.committed()};
  const bool stands_still = std::exchange(reported_[raw(node)], committed) == committed;
  if (committed > committed_) {
    committed_ = committed;
    if (preparing_) advance(now);
  }
  const bool lacks_ceiling = sent_ceiling_[raw(node)] != record_.ceiling;
  if (!preparing_ && (lacks_ceiling || (stands_still && committed < committed_)))
    send_advance(node);
  if (stands_still) note_wanted(Epoch{pong.wanted()}, now);
}

void EpochCommit::note_wanted(Epoch epoch, Instant now) {
  wanted_ = std::max(wanted_, epoch);
  if (!preparing_ && !drained_ && wanted_ > committed_) advance(now);
}

void EpochCommit::drain(Instant now) {
  draining_ = true;
  if (alone()) {
    resend_.start(now);
    send_advance(record_.members.front());
  } else if (!preparing_) {
    advance(now);
  }
}

// Announces the last commit and, if anybody needs it, asks for votes on the next epoch.
void EpochCommit::advance(Instant now) {
  preparing_ = !drained_ && (draining_ || wanted_ > committed_);
  prepare_began_ = now;
  voted_.reset();
  drained_votes_ = 0;
  if (preparing_) {
    resend_.start(now);
  } else {
    resend_.stop();
  }
  for (const NodeId node : record_.members) send_advance(node);
}

void EpochCommit::tick(Instant now) {
  if (!resend_.fires(now)) return;
  for (const NodeId node : laggards()) send_advance(node);
}

Nodes EpochCommit::laggards() const {
  Nodes nodes = record_.members;
  std::erase_if(nodes, [&](NodeId node) { return voted_[raw(node)]; });
  return nodes;
}

void EpochCommit::send_advance(NodeId node) {
  control::Advance& advance = *message_.mutable_advance();
  advance.set_view(raw(record_.view));
  advance.set_committed(raw(committed_));
  advance.set_prepare(preparing_);
  advance.set_ceiling(raw(record_.ceiling));
  sent_ceiling_[raw(node)] = record_.ceiling;
  advance.set_drain(draining_);
  registry_.send(node, message_);
}

}  // namespace tactus::coordination
