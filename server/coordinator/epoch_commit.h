// The two-phase commit of one view's epochs.
#pragma once

#include <array>
#include <bitset>

#include "server/coordinator/node_registry.h"
#include "server/coordinator/resend_timer.h"

namespace tactus::coordination {

// Writes nothing to the metadata store: commit is presumed, and only a change of view aborts an
// epoch. In a small cluster the members exchange votes directly. The coordinator then asks for
// votes only to drain them, or when an epoch that somebody waits for has stood still for a
// heartbeat.
class EpochCommit {
 public:
  // For the view in `record`, whose ceiling may be raised while this lives.
  EpochCommit(const ClusterRecord& record, NodeRegistry& registry, Chaos* chaos);

  // `node` must be a member of the view.
  void on_want(NodeId node, const control::Want& want, Instant now);
  void on_vote(NodeId node, const control::Vote& vote, Instant now);
  void on_pong(NodeId node, const control::Pong& pong, Instant now);

  // Has the members finish their transactions and start no others, until drained().
  void drain(Instant now);
  bool drained() const { return drained_; }

  void tick(Instant now);
  Instant due() const { return resend_.due(); }

  // The last epoch known to have committed. It lags by a heartbeat where members vote directly.
  Epoch committed() const { return committed_; }

  // When the votes that are now awaited were asked for, or kNever; and the members that owe one.
  Instant waiting_since() const { return preparing_ ? prepare_began_ : kNever; }
  Nodes laggards() const;

 private:
  bool alone() const { return record_.members.size() == 1; }
  void note_wanted(Epoch epoch, Instant now);
  void advance(Instant now);
  void send_advance(NodeId node);

  const ClusterRecord& record_;
  NodeRegistry& registry_;
  control::CoordinatorMessage message_;  // Reused, to spare an allocation per epoch.
  Epoch committed_;
  Epoch wanted_{};
  bool preparing_ = false;
  bool draining_ = false;
  bool drained_ = false;
  Instant prepare_began_{};
  std::bitset<kMaxNodeId + 1> voted_;
  std::array<Epoch, kMaxNodeId + 1> reported_;  // Each node's committed epoch, by its last Pong.
  std::array<Epoch, kMaxNodeId + 1> sent_ceiling_;
  size_t drained_votes_ = 0;
  ResendTimer resend_;
};

}  // namespace tactus::coordination
