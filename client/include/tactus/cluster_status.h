// A cluster as its coordinator sees it.
#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <vector>

namespace tactus {

struct CoordinatorStatus {
  std::string address;
  uint32_t pid = 0;
  bool leader = false;
};

struct NodeStatus {
  uint32_t id = 0;
  std::string state;  // "up", "joining", "recovering", "rebuilding", "leaving" or "down".
  uint32_t pid = 0;
  std::string data_dir;
  std::string address;
  std::string region;  // DrTM's: "rtm" or "software". Empty under other protocols.
  int64_t clock_offset_ns = 0;
  double clock_drift_ppm = 0;
  std::optional<uint64_t> clock_error_ns;  // Absent while its clock has no bound.
  uint64_t memory_bytes = 0;               // All that counts towards memory_limit.
  uint64_t commits = 0;
  uint64_t conflicts = 0;
  std::string progress;      // Of a recovery or a rebuild.
  uint64_t messages = 0;     // Sent on the fabric.
  uint64_t remote_ops = 0;   // READs and CASes.
  uint64_t round_trips = 0;  // Times that a transaction waited for its peers.
  // On the rdma fabric: work requests posted, those that were fenced, and calls that posted them.
  uint64_t verb_reads = 0;
  uint64_t verb_cases = 0;
  uint64_t verb_sends = 0;
  uint64_t verb_fences = 0;
  uint64_t doorbells = 0;
  std::map<std::string, uint64_t> conflicts_by_cause;  // Those that are zero are left out.
  uint64_t memory_limit_bytes = 0;
  uint64_t resident_bytes = 0;                    // Of its whole process.
  std::map<std::string, uint64_t> memory_by_use;  // Bytes of "rows", "indexes" and so on.
  std::string zone{};                             // Empty if it has none.
};

struct PartitionStatus {
  uint32_t primary = 0;  // Zero while there is none.
  std::vector<uint32_t> backups;
  std::vector<uint32_t> rebuilding;
};

// Something that harms callers although commits go on. It does not make the cluster unhealthy.
struct ClusterWarning {
  std::string kind;     // Such as "refusing_writes" or "slow_disk". Later releases may add kinds.
  uint32_t node = 0;    // Zero if it concerns no one node.
  std::string message;  // The node, the cause and the mend.
};

// A procedure or a job of some plugin.
struct ProcedureInfo {
  std::string name;
  std::string module;    // The stem of its plugin's file name.
  uint64_t version = 0;  // Of the module.
  bool enabled = true;
  std::string reason;  // Why it is disabled, as a clause.
};

struct ClusterStatus {
  std::string cluster_id;
  bool leader = false;   // The answer is the leading coordinator's, and so is current.
  bool serving = false;  // Transactions can run.
  bool healthy = false;  // Every node is up and every partition has all its copies.
  std::string problem;   // Why it is not healthy, and what would put it right.
  uint64_t view = 0;     // Grows with each change of membership or placement.
  uint64_t committed_epoch = 0;
  std::string protocol;
  std::string fabric;
  uint32_t replicas = 0;
  uint32_t workers = 0;
  std::vector<CoordinatorStatus> coordinators;
  std::vector<NodeStatus> nodes;
  std::vector<PartitionStatus> partitions;  // Indexed by partition number.
  std::vector<ClusterWarning> warnings;
};

}  // namespace tactus
