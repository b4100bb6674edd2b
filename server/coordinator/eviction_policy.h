// Decides which faulty nodes are kept out of the cluster, and for how long.
#pragma once

#include <map>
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
  void exclude(NodeId node, Instant now);
  bool is_excluded(NodeId node, Instant now) const;

 private:
  struct Exclusion {
    unsigned count = 0;
    Instant until{};
  };

  bool recurs(Instant onset) const {
    return view_changes_ > 0 && onset - last_view_change_ < stall_timeout();
  }
  unsigned times_excluded(NodeId node) const;
  Nodes nodes_to_exclude(Faults faults, const PartitionMap& placement) const;

  Duration unit_;
  unsigned view_changes_ = 0;  // Made in a row for faults that kept coming back.
  Instant last_view_change_{};
  std::map<NodeId, Exclusion> exclusions_;
};

}  // namespace tactus::coordination
