// One worker's writes, epoch by epoch: to peers, to this node's backups, and to its log.
//
// In a small view each seal goes to every peer, behind the writes. That is n(n - 1) messages, so in
// a larger one the seals go through one member, in 2(n - 1), and count the writes that they follow.
#pragma once

#include <array>
#include <map>
#include <vector>

#include "server/epoch/applier.h"
#include "server/epoch/gate.h"
#include "server/epoch/message_kind.h"
#include "server/fabric/fabric.h"

namespace tactus {

class EpochStream;

// Keeps the worker from sealing an epoch while a transaction commits in it.
class [[nodiscard]] EpochGuard {
 public:
  EpochGuard(Epoch epoch, unsigned& active) : epoch_(epoch), active_(active) { ++active_; }
  EpochGuard(const EpochGuard&) = delete;
  ~EpochGuard() { --active_; }

  Epoch epoch() const { return epoch_; }

 private:
  Epoch epoch_;
  unsigned& active_;
};

// Lives for one view, and is destroyed only with the log at rest.
class EpochStream {
 public:
  struct Parts {
    const Layout& layout;
    EpochGate& gate;
    History& history;
    RowWriter& writer;
    Endpoint& endpoint;
    const Clock& clock;
    Duration snapshot_max_age;
    Chaos* chaos;
    bool carries_votes = false;  // One worker of each node does, the same on all.
  };

  explicit EpochStream(const Parts& parts);

  // The epoch that the node has open, having entered `floor`.
  EpochGuard enter(Epoch floor) {
    parts_.gate.enter(floor);
    const Epoch epoch = parts_.gate.entered();
    return {epoch, slot(epoch).active};
  }

  // Under a guard of the record's epoch: logs it if this node is an owner, and sends it to the
  // partition's followers. Returns its bytes, which last until the next call.
  std::string_view publish(const WriteRecord& record);

  // Under a guard: sends a kInstall message.
  void send_installs(NodeId owner, Epoch epoch, std::string_view installs);

  // Under a guard: makes every node keep the guard's epoch as a snapshot.
  void open_snapshot(const EpochGuard& guard);
  void close_snapshot(Epoch snapshot);

  // Takes any message but a request or a reply.
  void on_message(NodeId peer, MessageHeader header, std::string_view body);

  // Seals and gathers the closing epoch, and passes on the vote, when it can. Says whether it did.
  bool poll();

  // The latest epoch that the peer is known to have entered.
  Epoch entered_by(NodeId peer) const { return peers_[raw(peer)].entered; }
  void note_entered(NodeId peer, Epoch epoch);

  // Whether the node was at its memory limit when last heard from.
  bool is_full(NodeId node) const;

  // So much awaits its epoch or its peer that the worker should start no more calls.
  bool congested() const;
  uint64_t messages_sent() const { return messages_sent_; }

 private:
  // Chunks hold whole records, and do not move once the epoch is gathered.
  struct Chunks {
    std::vector<Buffer> full;
    Buffer open;
  };

  struct Slot {
    unsigned active = 0;
    unsigned seals = 0;  // With this worker's own.
    bool wrote_here = false;
    bool wrote_anywhere = false;
    bool opens_snapshot = false;
    size_t bytes = 0;
    Chunks installed;              // On this node's primaries.
    Chunks replicated;             // For its other copies, applied when the epoch is gathered.
    std::vector<Buffer> outgoing;  // By peer.
    std::vector<uint64_t> sent;    // Messages of writes, by peer.
    uint64_t received = 0;
    uint64_t due = 0;  // What `received` must reach, by the relayed seals.
  };

  // The closing epoch's seals, while it is this node's turn to pass them on.
  struct Relay {
    unsigned count = 0;
    Buffer seals;
    std::array<uint64_t, kMaxNodeId + 1> due{};  // By node.
  };

  struct Peer {
    size_t position = 0;  // In the layout's peers.
    Epoch entered{};
    Epoch voted{};
    bool full = false;
  };

  struct OpenSnapshot {
    unsigned users = 0;
    Instant opened{};
  };

  Slot& slot(Epoch epoch) { return slots_[raw(epoch) % slots_.size()]; }
  Buffer& chunk_of(Chunks& chunks);
  void recycle(Chunks& chunks);
  void send(NodeId peer, MessageKind kind, Epoch epoch, std::string_view body);
  void send_writes(NodeId peer, MessageKind kind, Epoch epoch, std::string_view writes);
  void send_replicas(NodeId peer, Epoch epoch);
  void install(Epoch epoch, std::string_view installs);
  void seal(Epoch epoch);
  void take_seal(NodeId node, Epoch epoch, std::string_view body);
  void send_to_relay(Epoch epoch, std::string_view seal);
  void relay_seal(NodeId node, Epoch epoch, std::string_view body);
  void take_relayed_seals(Epoch epoch, std::string_view body);
  void gather(Epoch epoch);
  bool is_direct() const { return parts_.layout.members().size() <= kMostDirectMembers; }
  bool send_vote();
  void take_vote(NodeId peer, Epoch epoch);

  Parts parts_;
  Applier applier_;
  // The closing epoch, the open one, one that a peer has opened, and the last gathered.
  std::array<Slot, 4> slots_;
  std::array<Peer, kMaxNodeId + 1> peers_;
  Relay relay_;
  Epoch sealed_;
  Epoch gathered_;
  Epoch vote_sent_;
  std::map<Epoch, OpenSnapshot> snapshots_;
  std::vector<Epoch> closed_snapshots_;
  std::vector<Buffer> spare_;
  std::vector<std::string_view> views_;
  std::vector<WriteRecord> early_;
  Buffer encoded_;
  uint64_t messages_sent_ = 0;
};

}  // namespace tactus
