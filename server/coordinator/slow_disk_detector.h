// Finds nodes whose disks hold up every commit, and notices when those are mended.
#pragma once

#include <map>
#include <optional>
#include <string>

#include "common/chaos.h"
#include "common/settings.h"
#include "server/coordinator/eviction_policy.h"
#include "server/coordinator/node_registry.h"

namespace tactus::coordination {

// Every epoch waits for every member's sync, so one slow disk does more harm than a dead node. A
// disk is judged against those of the other members: if they are slow too, leaving it out would
// gain nothing. Nodes whose figures matter are asked for probes, so that none is judged on old
// ones.
class SlowDiskDetector {
 public:
  SlowDiskDetector(const ClusterSettings& settings, const ClusterRecord& record,
                   NodeRegistry& registry, EvictionPolicy& eviction, Chaos* chaos);

  // Call it at least once a heartbeat. It has the EvictionPolicy hold out the nodes that it
  // condemns, and release them. `installing_since` is kNever unless a view is being installed.
  void review(Instant installing_since, Instant now);

  // The coordinator has been paused, and so has seen nothing of the disks for a while.
  void note_own_stall();

  bool is_condemned(NodeId node) const;

  // Whether the process has been in one sync for so long that it explains an overdue answer.
  bool is_syncing(const NodeProcess& process) const;

  // For a node whose disk has been slow for a while, condemned or not, says how slow. Otherwise
  // empty.
  std::string warning_about(const NodeProcess& process, Instant now) const;

 private:
  // Each instant is when the condition began to hold without a break, or kNever.
  struct Disk {
    Instant slow_since = kNever;
    Instant worse_than_peers_since = kNever;
    Instant sound_since = kNever;
    bool condemned = false;
    unsigned relapses = 0;
    std::optional<Instant> released;
  };

  bool hangs(const NodeProcess& process) const;
  std::optional<Duration> peers_sync_time(const NodeProcess& process) const;
  void review_accepted(const NodeProcess& process, Disk& disk, bool installing, Instant now);
  void review_condemned(const NodeProcess& process, Disk& disk, Instant now);
  std::string describe(const NodeProcess& process) const;

  const ClusterRecord& record_;
  NodeRegistry& registry_;
  EvictionPolicy& eviction_;
  Chaos* const chaos_;
  const Duration slow_sync_;  // A disk that syncs faster than this is never slow.
  const Duration patience_;   // How long a condition must last before anything follows from it.
  std::map<NodeId, Disk> disks_;
};

}  // namespace tactus::coordination
