#include "server/monitor/cluster_metrics.h"

namespace tactus {
namespace {

void add_node(const v1::NodeStatus& node, Exposition& out) {
  const Exposition::Labels labels{{"node", std::to_string(node.id())}};
  const bool down = node.state() == "down";
  out.gauge("tactus_cluster_node_up", "Whether the node is in touch with the coordinator.", !down,
            labels);
  if (down) return;
  out.counter("tactus_cluster_node_commits_total", "The node's tactus_commits_total.",
              node.commits(), labels);
  out.counter("tactus_cluster_node_conflicts_total", "The node's conflicts, of every cause.",
              node.conflicts(), labels);
  out.gauge("tactus_cluster_node_memory_bytes", "The node's tactus_memory_used_bytes.",
            node.memory_bytes(), labels);
  out.gauge("tactus_cluster_node_log_bytes", "The node's tactus_log_bytes.", node.log_bytes(),
            labels);
  if (!node.has_clock_error_ns()) return;
  out.gauge("tactus_cluster_node_clock_error_seconds",
            "The bound on the node's reading of the coordinator's clock.",
            Duration(node.clock_error_ns()), labels);
}

void add_partitions(const v1::ClusterStatus& status, Exposition& out) {
  size_t unavailable = 0;
  size_t short_of_copies = 0;
  size_t rebuilding = 0;
  for (const v1::PartitionStatus& partition : status.partitions()) {
    const size_t copies = (partition.primary() != 0 ? 1 : 0) + partition.backups().size();
    unavailable += copies == 0 ? 1 : 0;
    short_of_copies += copies < status.replicas() ? 1 : 0;
    rebuilding += partition.rebuilding().size();
  }
  out.gauge("tactus_cluster_partitions", "Partitions.", status.partitions_size());
  out.gauge("tactus_cluster_partitions_unavailable", "Partitions with no running complete copy.",
            unavailable);
  out.gauge("tactus_cluster_partitions_under_replicated",
            "Partitions with fewer running complete copies than the setting replicas.",
            short_of_copies);
  out.gauge("tactus_cluster_copies_rebuilding", "Copies that are being rebuilt.", rebuilding);
}

}  // namespace

void collect_cluster_metrics(const v1::ClusterStatus& status, Exposition& out) {
  out.gauge("tactus_coordinator_leader", "Whether this coordinator leads.", status.leader());
  if (!status.leader()) return;
  out.gauge("tactus_cluster_serving", "Whether transactions can run.", status.serving());
  out.gauge("tactus_cluster_healthy", "Whether every node is up, with all its copies.",
            status.healthy());
  out.gauge("tactus_cluster_view", "Grows with each change of membership or placement.",
            status.view());
  out.gauge("tactus_cluster_committed_epoch", "The last committed epoch.",
            status.committed_epoch());
  out.gauge("tactus_cluster_warnings", "The warnings in the status.", status.warnings_size());
  add_partitions(status, out);
  for (const v1::NodeStatus& node : status.nodes()) add_node(node, out);
}

}  // namespace tactus
