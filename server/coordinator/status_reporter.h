// What operators and clients are told about the cluster.
#pragma once

#include <string>
#include <string_view>

#include "common/settings.h"
#include "server/coordinator/node_registry.h"
#include "server/coordinator/placement_planner.h"
#include "server/coordinator/slow_disk_detector.h"
#include "server/coordinator/view_change.h"

namespace tactus::v1 {
class ClusterStatus;
class NodeStatus;
}  // namespace tactus::v1

namespace tactus::coordination {

// What the status needs to know of the current view, beyond the record.
struct ViewState {
  ViewPhase phase = ViewPhase::kFreezing;
  Epoch committed{};
  bool draining = false;
  std::string_view fault;            // What the FailureDetector has found, if anything.
  std::string_view waiting_because;  // What keeps a frozen cluster from going on, if that is known.
  Nodes laggards;                    // The members that owe a vote.
  const RebuildReasons& rebuild_reasons;
};

class StatusReporter {
 public:
  StatusReporter(const Settings& settings, const ClusterRecord& record,
                 const NodeRegistry& registry, PlacementPlanner& planner,
                 const EvictionPolicy& eviction, const SlowDiskDetector& disks)
      : settings_(settings),
        record_(record),
        registry_(registry),
        planner_(planner),
        eviction_(eviction),
        disks_(disks) {}

  // Fills in all of `status` but the list of coordinators.
  void describe(const ViewState& view, Instant now, v1::ClusterStatus& status) const;

 private:
  std::string problem(const ViewState& view, Instant now) const;
  std::string why_not_committing(const ViewState& view, Instant now) const;
  std::string why_degraded(const ViewState& view, Instant now) const;
  std::string name_left_out(Instant now) const;
  void warn_of_cluster(Instant now, v1::ClusterStatus& status) const;
  void describe_node(NodeId node, ViewPhase phase, v1::NodeStatus& status) const;
  std::string_view state_of(const NodeProcess& process, ViewPhase phase) const;

  const Settings& settings_;
  const ClusterRecord& record_;
  const NodeRegistry& registry_;
  PlacementPlanner& planner_;
  const EvictionPolicy& eviction_;
  const SlowDiskDetector& disks_;
};

}  // namespace tactus::coordination
