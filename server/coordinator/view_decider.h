// Decides the next view, once the nodes have frozen.
#pragma once

#include <optional>
#include <string>

#include "common/settings.h"
#include "server/coordinator/advice.h"
#include "server/coordinator/cut.h"
#include "server/coordinator/failure_detector.h"
#include "server/coordinator/placement_planner.h"
#include "server/coordinator/rebuild_reasons.h"

namespace tactus::coordination {

struct NextView {
  Plan plan;
  Epoch cut{};  // The last epoch that survives.
  Epoch ceiling{};
  Epoch lowest_checkpoint{};  // Of the members with complete copies.
  RebuildReasons rebuild_reasons;
};

// Knows whom to wait for, and for how long, before the cluster goes on.
class ViewDecider {
 public:
  ViewDecider(const ClusterSettings& settings, const ClusterRecord& record, NodeRegistry& registry,
              EvictionPolicy& eviction, const FailureDetector& detector, PlacementPlanner& planner,
              const Advice& advice, Chaos* chaos, Instant now);

  // Returns the next view if it can be decided now, in a freeze that began at `freeze_began`.
  // It excludes members that take too long to freeze, and dismisses nodes that want to leave if no
  // view is possible.
  std::optional<NextView> decide(Instant freeze_began, Instant now);

  // Call this once a decided view has been recorded.
  void on_recorded(Instant now);

  // Tells an operator what keeps the next view from being decided. It may be empty.
  const std::string& waiting_because() const { return waiting_because_; }

  // Whether the latest attempt found that the node's folder lacks a copy which nobody else has.
  bool lacks_last_copy(NodeId node) const { return has(lacking_, node); }

  // Forgets the outcome of the latest attempt, after a change to the record.
  void reconsider();

  // The last epoch that the view which has just ended was seen to commit, or zero.
  Epoch seen_committed() const { return seen_committed_; }
  void set_seen_committed(Epoch epoch) { seen_committed_ = epoch; }

  // Waits for absent members at least until `end`.
  void extend_grace(Instant end) { grace_end_ = std::max(grace_end_, end); }

 private:
  bool awaits_freezing(Instant freeze_began, Instant now);
  FreezeReports gather_reports() const;
  std::optional<NextView> decide_from(const FreezeReports& reports, Instant now);
  std::optional<NextView> decide_first_view(const FreezeReports& reports);
  std::optional<NextView> decide_later_view(const FreezeReports& reports, Instant now);
  CutDecision choose_members(const FreezeReports& reports, Nodes& members, Instant now) const;
  void wait_for_copies(const CutDecision& decision, const FreezeReports& reports);
  bool awaits_absent_members(const FreezeReports& reports, const CutDecision& decision,
                             Instant now);
  void wait_because(std::string problem);

  const ClusterSettings& settings_;
  const ClusterRecord& record_;
  NodeRegistry& registry_;
  EvictionPolicy& eviction_;
  const FailureDetector& detector_;
  PlacementPlanner& planner_;
  const Advice& advice_;
  Chaos* const chaos_;

  Epoch seen_committed_{};
  Instant grace_end_;           // Absent members are waited for until then.
  bool lacked_copies_ = false;  // The last attempt found no complete copy of some partition.
  Nodes lacking_;
  std::string waiting_because_;
  bool wait_logged_ = false;
};

}  // namespace tactus::coordination
