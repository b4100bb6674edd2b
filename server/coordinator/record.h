// All that the coordinator must remember. docs/failures.md describes its stored form.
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

// Who holds one partition.
struct Copies {
  Nodes complete;  // The first is the primary.
  Nodes rebuilding;
  // Those of `complete` that were rebuilt in the last started view. A folder that names that view
  // may date from before the rebuild ended.
  Nodes fresh;

  bool operator==(const Copies&) const = default;
};

// By partition number, and then the tables that are copied to every node.
using Layout = std::vector<Copies>;

// Epochs above `last` and below `next` are aborted.
struct Cut {
  Epoch last{};
  Epoch next{};

  bool operator==(const Cut&) const = default;
};

struct Enrolment {
  uint64_t disk_id = 0;  // As of the node's last view.
  bool removing = false;

  bool operator==(const Enrolment&) const = default;
};

using Roster = std::map<NodeId, Enrolment>;
using Agreed = std::map<std::string, std::string>;

struct Record {
  std::string cluster_id;
  Roster roster;  // The cluster's nodes, up or down.
  Agreed agreed;

  // The latest view; zero before the first.
  ViewNumber view{};
  Nodes members;
  Layout layout;
  std::vector<Cut> cuts;
  Epoch ceiling{1};  // No epoch at or above it has been entered.

  // The latest view that all its members have stored, and the cut that began it. Later views have
  // run no epoch.
  ViewNumber started_view{};
  Epoch started_cut{};

  Epoch last_cut() const { return cuts.empty() ? Epoch{} : cuts.back().last; }
  bool formed() const { return started_view != ViewNumber{}; }

  bool operator==(const Record&) const = default;
};

std::string encode(const Record& record);

// No bytes are the record of a cluster that has not formed.
Result<Record> decode_record(std::string_view bytes);

}  // namespace tactus::coordination
