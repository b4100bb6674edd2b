// The two-phase commit of one view's epochs.
#pragma once

#include <array>
#include <bitset>

#include "server/coordinator/resend.h"
#include "server/coordinator/sessions.h"

namespace tactus::coordination {

// Writes nothing: commit is presumed, and only a change of view aborts an epoch. A few members
// commit among themselves, and are asked for votes only to drain them or when they stand still.
class EpochCommit {
 public:
  // For the view in `record`, whose ceiling may be raised while this lives.
  EpochCommit(const Record& record, Sessions& sessions);

  // From members only.
  void on_want(NodeId node, const control::Want& want, Instant now);
  void on_vote(NodeId node, const control::Vote& vote, Instant now);
  void on_pong(NodeId node, const control::Pong& pong, Instant now);

  // Has the members finish their transactions and start no others, until drained().
  void drain(Instant now);
  bool drained() const { return drained_; }

  void tick(Instant now);
  Instant due() const { return resend_.due(); }

  // It lags by a heartbeat where the members commit among themselves.
  Epoch committed() const { return committed_; }

  // Since when votes have been awaited, or kNever; and whose.
  Instant waiting_since() const { return preparing_ ? prepare_began_ : kNever; }
  Nodes laggards() const;

 private:
  bool alone() const { return record_.members.size() == 1; }
  void note_wanted(Epoch epoch, Instant now);
  void advance(Instant now);
  void tell(NodeId node);

  const Record& record_;
  Sessions& sessions_;
  control::CoordinatorMessage message_;  // Reused, to spare an allocation per epoch.
  Epoch committed_;
  Epoch wanted_{};
  bool preparing_ = false;
  bool draining_ = false;
  bool drained_ = false;
  Instant prepare_began_{};
  std::bitset<kMaxNodeId + 1> voted_;
  std::array<Epoch, kMaxNodeId + 1> reported_;  // Committed, by each node's last pong.
  std::array<Epoch, kMaxNodeId + 1> told_ceiling_;
  size_t drained_votes_ = 0;
  ResendTimer resend_;
};

}  // namespace tactus::coordination
