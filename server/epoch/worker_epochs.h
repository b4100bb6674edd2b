// One worker's way through each epoch. Its transactions commit in the open epoch. Once the node has
// entered a later one and they have finished, the worker seals the epoch. Once it has every
// member's seal it gathers the epoch: it hands the writes to the log and applies them to this
// node's backups.
#pragma once

#include "server/epoch/applier.h"
#include "server/epoch/open_snapshots.h"
#include "server/epoch/replicator.h"
#include "server/epoch/seal_exchange.h"
#include "server/epoch/vote_exchange.h"

namespace tactus {

// Keeps the worker from sealing an epoch while a transaction commits in it.
class [[nodiscard]] EpochGuard {
 public:
  EpochGuard(Epoch epoch, unsigned& guards) : epoch_(epoch), guards_(guards) { ++guards_; }
  EpochGuard(const EpochGuard&) = delete;
  ~EpochGuard() { --guards_; }

  Epoch epoch() const { return epoch_; }

 private:
  Epoch epoch_;
  unsigned& guards_;
};

// Belongs to one worker in one view. The log reads its memory, so it may be destroyed only while no
// write to the log is under way.
class WorkerEpochs {
 public:
  struct Parts {
    const ClusterView& view;
    EpochGate& gate;
    VersionStore& versions;
    RowWriter& writer;
    Endpoint& endpoint;
    const Clock& clock;
    Duration snapshot_max_age;
    Chaos* chaos;
    size_t max_bytes = size_t{16} << 20;  // Of one epoch's writes, and of those that await a peer.
    bool replicates_operations = true;    // Otherwise every write travels as a whole value.
    bool carries_votes = false;           // One worker of each node does, the same on all nodes.
  };

  explicit WorkerEpochs(const Parts& parts);

  // Makes the node enter `least` if it has not, and guards the epoch that it then has open.
  EpochGuard enter(Epoch least) {
    parts_.gate.enter(least);
    const Epoch epoch = parts_.gate.entered();
    return {epoch, epochs_[epoch].guards};
  }

  // A transaction may use this only while it guards the epoch of its writes.
  Replicator& replicator() { return replicator_; }

  // Whether a write to the partition may travel as its changed bytes or its increment. A copy that
  // is being rebuilt may not have the row that such an operation would change.
  bool may_send_operations(const Placement& placement) const {
    return parts_.replicates_operations && placement.rebuilding.empty();
  }

  // Makes every node keep the guarded epoch as a snapshot, until each open has had its close.
  void open_snapshot(const EpochGuard& guard) { snapshots_.add_user(guard.epoch()); }
  void close_snapshot(Epoch snapshot);

  // Takes a message of writes, a seal or a vote.
  void on_message(NodeId peer, MessageHeader header, std::string_view body);

  // Seals and gathers the closing epoch, and sends the node's vote, as each becomes possible. Says
  // whether it did any of these.
  bool poll();

  Epoch entered_by(NodeId peer) const { return channel_.entered_by(peer); }
  void note_entered(NodeId peer, Epoch epoch) { channel_.note_entered(peer, epoch); }

  // Whether so many bytes await their epoch or their peer that the worker should start no call.
  bool congested() const {
    return is_epoch_full() || channel_.backlog_bytes() > max_backlog_bytes_;
  }
  bool is_epoch_full() const {
    return replicator_.published_bytes(parts_.gate.entered()) > max_epoch_bytes_;
  }

  uint64_t messages_sent() const { return channel_.messages_sent(); }

 private:
  struct EpochState {
    unsigned guards = 0;
    bool wrote_anywhere = false;  // By the seals so far.
  };

  void seal(Epoch epoch);
  void take_seal(Epoch epoch, const Seal& seal);
  void gather(Epoch epoch);

  Parts parts_;
  const size_t max_epoch_bytes_;
  const size_t max_backlog_bytes_;
  EpochChannel channel_;
  Replicator replicator_;
  SealExchange seals_;
  VoteExchange votes_;
  OpenSnapshots snapshots_;
  Applier applier_;
  PerEpoch<EpochState> epochs_;
  Epoch sealed_;
  Epoch gathered_;
  Epoch expiry_sent_{};  // The last that a seal has carried.
  std::vector<WriteRecord> early_;
};

}  // namespace tactus
