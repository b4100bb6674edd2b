// Finds members that answer heartbeats and yet keep a view from working.
#pragma once

#include <optional>
#include <string>

#include "server/coordinator/epoch_commit.h"
#include "server/coordinator/eviction_policy.h"
#include "server/coordinator/node_registry.h"

namespace tactus::coordination {

// NodeRegistry notices the nodes that are dead or silent. This class notices those that cannot
// reach one another, or make no progress, and leaves it to the EvictionPolicy who is kept out for
// that.
class FailureDetector {
 public:
  FailureDetector(const ClusterRecord& record, const NodeRegistry& registry,
                  EvictionPolicy& eviction, Instant now)
      : record_(record), registry_(registry), eviction_(eviction), last_own_stall_(now) {}

  // Notes that the coordinator itself was paused until `now`. Every time-out starts again.
  void note_own_stall(Instant now) { last_own_stall_ = now; }

  // Whether `process`, which was given a task at `since`, has reported no progress for `timeout`.
  bool is_stalled(const NodeProcess& process, Instant since, Duration timeout, Instant now) const;

  // Looks for faults in the recorded view, which has been running since `started`. Returns the
  // reason if the view must end now.
  std::optional<std::string> check_view(const EpochCommit& epochs, Instant started, Instant now);

  // Whether the last check_view() of this view found a fault.
  bool has_faults() const { return faults_noticed_ != kNever; }

  void on_view_ended() { faults_noticed_ = kNever; }

 private:
  Faults find_broken_paths() const;

  const ClusterRecord& record_;
  const NodeRegistry& registry_;
  EvictionPolicy& eviction_;
  Instant last_own_stall_;
  Instant faults_noticed_ = kNever;
};

}  // namespace tactus::coordination
