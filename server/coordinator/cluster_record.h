// All that the coordinator must remember. docs/formats.md describes its stored form.
#pragma once

#include <algorithm>
#include <map>
#include <string>
#include <string_view>
#include <vector>

#include "common/ids.h"
#include "tactus/result.h"

namespace tactus::coordination {

using Nodes = std::vector<NodeId>;

inline bool has(const Nodes& nodes, NodeId node) { return std::ranges::count(nodes, node) != 0; }

// "node 2", "nodes 1 and 3" or "nodes 1, 2 or 3".
std::string name_nodes(const Nodes& nodes, std::string_view conjunction = "and");

// "partition 2" or "partitions 1 and 3".
std::string name_partitions(const std::vector<size_t>& partitions);

// Who holds one partition.
struct Copies {
  Nodes complete;  // The first is the primary. Empty if it was given up, until the next view.
  Nodes rebuilding;
  // Those of `complete` that were rebuilt in the last started view. Their data folders prove less:
  // one that has stored that view may date from before the rebuild ended.
  Nodes fresh;

  bool operator==(const Copies&) const = default;
};

// The holders of each partition, by its number. One last entry is for the tables that are copied to
// every node.
using PartitionMap = std::vector<Copies>;

// For each partition, the nodes that hold it while all are up. The first is to be its primary.
using TargetMap = std::vector<Nodes>;

// Epochs above `last` and below `next` are aborted.
struct Cut {
  Epoch last{};
  Epoch next{};

  bool operator==(const Cut&) const = default;
};

// What is recorded of each node that belongs to the cluster.
struct RosterEntry {
  uint64_t disk_id = 0;  // The identity of its data folder in its last view.
  bool removing = false;
  std::string zone{};  // As of its last view.

  bool operator==(const RosterEntry&) const = default;
};

using Roster = std::map<NodeId, RosterEntry>;

// The settings and plugin hashes that must be the same on every node, by name.
using AgreedSettings = std::map<std::string, std::string>;

// Whether an operator has let the record be rebuilt from what the nodes have stored.
enum class RecoveryPermit : uint8_t { kNone, kGiven, kAcceptsLoss };

struct DisabledProcedure {
  std::string reason;  // A clause.
  // After a crash: its plugin's file name and hash. It is disabled only while the nodes have that.
  std::string plugin{};
  std::string hash{};

  bool operator==(const DisabledProcedure&) const = default;
};

struct ClusterRecord {
  std::string cluster_id;
  Roster roster;  // The cluster's nodes, up or down.
  AgreedSettings agreed;
  std::map<std::string, DisabledProcedure> disabled;  // By the procedures' names.
  uint64_t disabled_revision = 0;                     // Grows with each change of `disabled`.

  // The latest view; zero before the first.
  ViewNumber view{};
  Nodes members;
  PartitionMap placement;
  std::vector<Cut> cuts;
  Epoch ceiling{1};  // No epoch at or above it has been entered.

  // The latest view that all its members have stored, and the cut that began it. Later views have
  // run no epoch.
  ViewNumber started_view{};
  Epoch started_cut{};

  TargetMap targets;                // Empty in a record of format 1.
  Epoch cuts_known_from{};          // The cuts below it have been pruned.
  std::map<size_t, Epoch> emptied;  // The partitions that were given up, and when they began again.
  uint64_t recoveries = 0;          // How often the record has been lost.
  RecoveryPermit permit = RecoveryPermit::kNone;  // Lasts until the next view.

  Epoch last_cut() const { return cuts.empty() ? Epoch{} : cuts.back().last; }
  bool is_member(NodeId node) const { return has(members, node); }
  bool formed() const { return started_view != ViewNumber{}; }

  void mark_started() {
    started_view = view;
    started_cut = last_cut();
    for (Copies& copies : placement) copies.fresh.clear();
  }

  bool operator==(const ClusterRecord&) const = default;
};

std::string encode(const ClusterRecord& record);

// Empty `bytes` give the record of a cluster that has not formed.
Result<ClusterRecord> decode_record(std::string_view bytes);

}  // namespace tactus::coordination
