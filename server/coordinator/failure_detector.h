// Finds members that answer heartbeats and yet keep a view from working.
#pragma once

#include <map>
#include <optional>
#include <string>

#include "server/coordinator/epoch_commit.h"
#include "server/coordinator/eviction_policy.h"
#include "server/coordinator/node_registry.h"
#include "server/coordinator/slow_disk_detector.h"

namespace tactus::coordination {

// NodeRegistry notices the nodes that are dead or silent. This class notices those that cannot
// reach one another, or make no progress, and leaves it to the EvictionPolicy who is kept out for
// that.
class FailureDetector {
 public:
  FailureDetector(const ClusterRecord& record, const NodeRegistry& registry,
                  EvictionPolicy& eviction, const SlowDiskDetector& disks, Instant now)
      : record_(record),
        registry_(registry),
        eviction_(eviction),
        disks_(disks),
        last_own_stall_(now) {}

  // Notes that the coordinator itself was paused until `now`. Every time-out starts again.
  void note_own_stall(Instant now) { last_own_stall_ = now; }

  // Whether `process`, which was given a task at `since`, has reported no progress for `timeout`.
  // A wait for its disk does not count: the SlowDiskDetector judges that, against the others'
  // disks.
  bool is_stalled(const NodeProcess& process, Instant since, Duration timeout, Instant now) const;

  // Looks for faults in the recorded view, which has been running since `started`. Returns the
  // reason if the view must end now.
  std::optional<std::string> check_view(const EpochCommit& epochs, Instant started, Instant now);

  // A member that should be left out for its disk, and that the cluster can spare.
  std::optional<NodeId> find_condemned() const;

  // Notes which members are waiting for their disks. Call it once a heartbeat.
  void note_syncs(Instant now);

  // Whether the last check_view() of this view found a fault, and which.
  bool has_faults() const { return faults_noticed_ != kNever; }
  const std::string& fault() const { return fault_; }

  void on_view_ended() {
    faults_noticed_ = kNever;
    fault_.clear();
  }

 private:
  Faults find_broken_paths() const;
  Instant last_long_sync(NodeId node) const;

  const ClusterRecord& record_;
  const NodeRegistry& registry_;
  EvictionPolicy& eviction_;
  const SlowDiskDetector& disks_;
  Instant last_own_stall_;
  std::map<NodeId, Instant> last_long_sync_;
  std::string fault_;
  Instant faults_noticed_ = kNever;
};

}  // namespace tactus::coordination
