// What a coordinator does during one term. Nothing but the record outlives it.
#pragma once

#include <optional>
#include <string_view>

#include "server/coordinator/admission.h"
#include "server/coordinator/coordinator.h"
#include "server/coordinator/failure_detector.h"
#include "server/coordinator/procedure_control.h"
#include "server/coordinator/record_recovery.h"
#include "server/coordinator/running_view.h"
#include "server/coordinator/status_reporter.h"
#include "server/coordinator/view_change.h"
#include "server/coordinator/view_decider.h"

namespace tactus::coordination {

// Routes the nodes' messages to the parts below, and takes the cluster from view to view. Every
// change of membership or placement is a new view: freeze, decide and record, install, start.
class Leader {
 public:
  Leader(const Settings& settings, const CoordinatorEnvironment& environment, uint64_t term,
         ClusterRecord record);

  uint64_t term() const { return writer_.term(); }

  // Whether a write of the record has failed. If so, call nothing but close_connections().
  bool must_resign() const { return writer_.failed(); }
  void close_connections() { registry_.close_all(); }

  // One round is resume(), then the events that have arrived, then tick().
  void resume(Instant now);
  void on_message(ConnectionId connection, const control::NodeMessage& message);
  void on_closed(ConnectionId connection);
  void tick();
  Instant due() const;

  ProcedureControl& procedures() { return procedures_; }
  void describe(v1::ClusterStatus& status);
  Result<void> add_node(NodeId node);
  Result<void> remove_node(NodeId node);
  Result<std::vector<size_t>> abandon_node(NodeId node);
  Result<bool> recover(bool accept_loss);

 private:
  void on_hello(ConnectionId connection, const control::NodeMessage& message);
  void on_pong(NodeProcess& process);
  void handle_losses();

  // A review checks whether the current phase can or must end. There is one each heartbeat, and one
  // in any round in which something happened that could change the answer.
  void review_soon() { next_review_ = now_; }
  void review_freeze();
  bool record_is_whole();
  void review_install();
  void review_running_view();

  void start_view();
  void end_view(std::string_view why);

  const ClusterSettings& settings_;
  NodeChannel& channel_;
  Chaos* const chaos_;
  RecordWriter writer_;
  const ClusterRecord& record_;
  NodeRegistry registry_;
  Instant now_;  // As of resume().
  Instant next_review_;

  Admission admission_;
  EvictionPolicy eviction_;
  SlowDiskDetector disks_;
  FailureDetector detector_;
  RecordRecovery recovery_;
  PlacementPlanner planner_;
  ViewDecider decider_;
  ViewChange view_change_;
  StatusReporter reporter_;
  ProcedureControl procedures_{writer_, registry_, channel_};
  std::optional<RunningView> running_;  // Present exactly in ViewPhase::kRunning.
};

}  // namespace tactus::coordination
