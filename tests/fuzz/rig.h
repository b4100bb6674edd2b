// A worker that is fed a peer's messages.
#pragma once

#include "tests/fuzz/target.h"
#include "tests/txn/pair.h"

namespace tactus::fuzz {

inline constexpr NodeId kSender = Member::kReader;
inline constexpr NodeId kReceiver = Member::kOwner;
inline constexpr TableId kTree = make_table_id(1, IndexKind::kBtree);
inline constexpr TableId kHash = make_table_id(2, IndexKind::kHash);
inline constexpr Epoch kOpen{1};

inline MeshPlan plan_of(NodeId self) { return {ViewNumber{1}, self, {kSender, kReceiver}, 1}; }

// A write lock that a transaction of the sender could have.
inline uint64_t senders_lock(unsigned serial) {
  const ManualClock clock;
  const ClusterClock cluster_clock(clock);
  return LockWords(ViewNumber{1}, kSender, 0, cluster_clock).next_lock() + serial;
}

// A worker with a few rows, connected to a peer that never reads.
struct Rig {
  explicit Rig(ClusterSettings chosen) : settings(std::move(chosen)) {
    const std::map<NodeId, std::string> cards{{kSender, peer->connection_info()},
                                              {kReceiver, worker.mesh->connection_info()}};
    expect(worker.mesh->connect(cards).ok(), "the worker connects");
    worker.protocol(settings.protocol);
    for (const TableId table : {kTree, kHash}) {
      for (const std::string_view key : {"a", "b", "key"}) {
        const RowRef ref =
            worker.writer
                .ensure_row(table, PartitionId{0}, {key, hash_key(key)}, 8, 0, Budget::kLimited)
                .ref;
        last_row = host.arena->offset_of(ref.row);
      }
    }
  }

  static Fabric& peer_fabric() {
    static const Host sender({}, kSender);
    return **sender.fabric;
  }

  ClusterSettings settings;
  ManualClock clock;
  std::unique_ptr<Mesh> peer = peer_fabric().open(plan_of(kSender)).value();
  Host host{settings, kReceiver};
  Member worker{settings, host, clock};
  Offset last_row{};
};

// Gives a new rig the sized messages, and then time for its waits to end. Returns false if a
// request was refused, or if the node stopped at a check, as a member that breaks the rules of
// epochs may make it.
inline bool deliver(const ClusterSettings& settings, std::string_view messages) {
  static const GuardedMemory memory(16);
  const auto rig = std::make_unique<Rig>(settings);
  Member& worker = rig->worker;
  const uint64_t stops = NodeStopped::thrown;
  const auto run_fibers = [&] {
    while (NodeStopped::thrown == stops && worker.run_fibers()) {
    }
    return NodeStopped::thrown == stops && worker.lost_peer_because.empty();
  };
  try {
    for (Reader in(messages); !in.empty() && run_fibers();)
      worker.peers.on_message(kSender, memory.hold(in.sized()));
  } catch (const NodeStopped&) {
    return false;
  }
  run_fibers();
  rig->clock.time += std::chrono::hours(48);
  return run_fibers();
}

}  // namespace tactus::fuzz
