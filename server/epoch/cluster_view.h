// One view of the cluster, as one node sees it. Immutable once built.
#pragma once

#include <cstddef>
#include <vector>

#include "common/ids.h"

namespace tactus {

// What this node is to a partition. Every complete copy of kEverywhere acts as a primary.
enum class Role : uint8_t { kNone, kPrimary, kBackup, kRebuilding };

constexpr bool is_complete(Role role) { return role == Role::kPrimary || role == Role::kBackup; }

// The nodes that hold one partition.
struct Copies {
  std::vector<NodeId> complete;  // The first is the primary.
  std::vector<NodeId> rebuilding;
};

// One partition's copies, by what a transaction does with them.
struct Placement {
  std::vector<NodeId> owners;      // Where a write is locked and installed.
  std::vector<NodeId> followers;   // Where it is replicated.
  std::vector<NodeId> rebuilding;  // The followers whose copies are not complete yet.
  NodeId primary{};                // The owner that this node's reads are checked against.
  Role role = Role::kNone;
  unsigned worker = 0;  // The primary's worker that runs the partition's calls.
};

// The epochs that a change of view aborted: those above `last` and below `next`.
struct EpochCut {
  Epoch last{};
  Epoch next{};
};

class ClusterView {
 public:
  ClusterView(ViewNumber number, NodeId self, unsigned workers, std::vector<NodeId> members,
              const std::vector<Copies>& partitions, const Copies& everywhere,
              std::vector<EpochCut> cuts);

  ViewNumber number() const { return number_; }
  NodeId self() const { return self_; }
  const std::vector<NodeId>& members() const { return members_; }
  const std::vector<NodeId>& peers() const { return peers_; }
  unsigned partition_count() const { return partition_count_; }

  // All partitions, kEverywhere last.
  std::vector<PartitionId> partitions() const;
  bool has(PartitionId partition) const {
    return raw(partition) < partition_count_ || partition == kEverywhere;
  }
  const Placement& operator[](PartitionId partition) const {
    return placements_[partition == kEverywhere ? partition_count_ : raw(partition)];
  }

  // A node runs transactions only once it has the catalogue.
  bool can_run_calls() const { return (*this)[kEverywhere].role == Role::kPrimary; }

  // Whether the members send their seals and votes straight to each other. That saves a hop, but
  // the messages grow with the square of their number.
  bool is_direct() const { return members_.size() <= kMostDirectMembers; }

  // The cut with which this view began.
  const EpochCut& cut() const { return cuts_.back(); }

  // The epoch before the view's first. It counts as committed, with the data as of the cut.
  Epoch base_epoch() const { return previous(cut().next); }

  bool is_aborted(Epoch epoch) const;

 private:
  static constexpr size_t kMostDirectMembers = 4;

  ViewNumber number_;
  NodeId self_;
  unsigned partition_count_;
  std::vector<NodeId> members_;
  std::vector<NodeId> peers_;
  std::vector<Placement> placements_;
  std::vector<EpochCut> cuts_;
};

}  // namespace tactus
