// Decides which faulty nodes are kept out of the cluster, and for how long.
#pragma once

#include <map>
#include <set>
#include <string>
#include <utility>
#include <vector>

#include "common/clock.h"
#include "server/coordinator/cluster_record.h"

namespace tactus::coordination {

// What keeps a view from working although all its members answer heartbeats.
struct Faults {
  std::vector<std::pair<NodeId, NodeId>> broken_paths;  // The first cannot reach the second.
  Nodes stuck;                                          // Their vote or their start is overdue.

  bool any() const { return !broken_paths.empty() || !stuck.empty(); }
};

// The first response to a fault is a new view with the same members, which makes all connections
// anew. If a fault comes back soon, the fewest nodes that would end it are excluded. A node's time
// of exclusion doubles each time.
class EvictionPolicy {
 public:
  // All its times are multiples of `failure_timeout`.
  explicit EvictionPolicy(Duration failure_timeout) : unit_(failure_timeout) {}

  // How long an answer may be owed before its node counts as stuck.
  Duration stall_timeout() const { return 5 * unit_; }

  // How long to collect reports of faults that began at `onset`, before changing the view.
  Duration delay_for(Instant onset) const;

  // Call this just before changing the view because of `faults`. It excludes nodes if they recur.
  void on_view_change(const Faults& faults, const PartitionMap& placement, Instant onset,
                      Instant now);

  // For a while, keeps `node` out of every view that can do without its copies.
  // `why` is a clause for the operator.
  void exclude(NodeId node, std::string why, Instant now);

  // Excludes `node` until it is released.
  void hold_out(NodeId node) { held_out_.insert(node); }
  void release(NodeId node) { held_out_.erase(node); }

  bool is_excluded(NodeId node, Instant now) const;

  // Says why exclude() keeps the node out, and for how much longer. Empty if it does not.
  std::string explain_exclusion(NodeId node, Instant now) const;

  // A node flaps if it is lost soon after it was admitted, several times in a row. Each time costs
  // everybody two changes of view, so its next process must stay up for a while before it may join.
  void on_view_recorded(const Nodes& members, Instant now);
  void on_member_lost(NodeId node, Instant now);
  void on_connected(NodeId node, Instant now);

 private:
  struct Exclusion {
    unsigned count = 0;
    Instant until{};
    std::string why;
  };

  struct Flaps {
    unsigned count = 0;
    Instant last{};
  };

  bool recurs(Instant onset) const {
    return view_changes_ > 0 && onset - last_view_change_ < stall_timeout();
  }
  unsigned times_excluded(NodeId node) const;
  void exclude_for(NodeId node, Duration time, std::string why, Instant now);
  Nodes nodes_to_exclude(Faults faults, const PartitionMap& placement) const;

  Duration unit_;
  unsigned view_changes_ = 0;  // Made in a row for faults that kept coming back.
  Instant last_view_change_{};
  std::map<NodeId, Exclusion> exclusions_;
  std::set<NodeId> held_out_;
  std::map<NodeId, Instant> admitted_;  // When each member's present process first got into a view.
  std::map<NodeId, Flaps> flaps_;
};

}  // namespace tactus::coordination
