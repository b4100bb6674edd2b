#include "server/node/daemon/metrics.h"

#include "server/durable/storage.h"
#include "server/memory/memory_budget.h"
#include "server/monitor/as_text.h"
#include "server/procedure/procedure_registry.h"

namespace tactus {
namespace {

void add_transactions(const NodeCounters& counters, const Measures& measures, Exposition& out) {
  out.counter("tactus_commits_total", "Transactions that committed on this node.",
              counters.commits);
  for (size_t cause = 0; cause < measures.conflicts.size(); ++cause) {
    out.counter("tactus_conflicts_total", "Runs that lost a conflict; the node tries them again.",
                measures.conflicts[cause], {{"cause", std::string(kConflictCauseNames[cause])}});
  }
  for (size_t code = raw(ErrorCode::kConflict); code < measures.errors.size(); ++code) {
    out.counter("tactus_aborts_total", "Calls that were answered with an error.",
                measures.errors[code],
                {{"cause", std::string(name_of(static_cast<ErrorCode>(code)))}});
  }
  out.counter("tactus_redirects_total", "Calls that were told to go elsewhere, or to come again.",
              measures.refusals);
  out.histogram("tactus_call_duration_seconds", "From a call's arrival to its reply.",
                measures.call_times);
}

void add_procedures(const ProcedureTable& procedures, Exposition& out) {
  for (const ProcedureTotals& totals : procedures.called()) {
    const Exposition::Labels labels{
        {"procedure", procedure_as_text(totals.routine != nullptr ? totals.routine->name : "")}};
    out.counter("tactus_procedure_calls_total", "Calls that were answered.", totals.calls, labels);
    out.counter("tactus_procedure_errors_total", "Calls that were answered with an error.",
                totals.errors, labels);
    out.counter("tactus_procedure_conflicts_total", "Runs of those calls that lost a conflict.",
                totals.conflicts, labels);
    out.counter("tactus_procedure_cpu_seconds_total", "Time for which calls kept a worker busy.",
                totals.cpu_time, labels);
    out.counter("tactus_procedure_elapsed_seconds_total",
                "The sum of the calls' times from arrival to reply.", totals.elapsed_seconds,
                labels);
  }
}

void add_epochs(const NodeCounters& counters, const NodeReadings& readings, Instant now,
                Exposition& out) {
  const Measures& measures = readings.measures;
  out.counter("tactus_epochs_total", "Epochs that committed.", counters.epochs);
  out.gauge("tactus_open_epoch", "The epoch that transactions now join.", raw(readings.open_epoch));
  out.gauge("tactus_committed_epoch", "The last epoch known to have committed.",
            raw(readings.committed_epoch));
  out.histogram("tactus_epoch_duration_seconds",
                "From a worker's first transaction in an epoch until it is synced on every copy.",
                measures.epoch_times);
  out.gauge("tactus_replication_lag_seconds",
            "The age of the oldest transaction that is not yet synced on every copy.",
            now - std::min(measures.waiting_since, now));
}

void add_fabric(const NodeCounters& counters, Exposition& out) {
  out.counter("tactus_fabric_messages_total", "Messages sent to peers.", counters.messages);
  out.counter("tactus_fabric_remote_operations_total", "READs and CASes of peers' memory.",
              counters.remote_ops);
  out.counter("tactus_fabric_round_trips_total", "Times that a transaction waited for peers.",
              counters.round_trips);
}

void add_cache(const CacheMetrics& cache, Exposition& out) {
  out.counter("tactus_cache_hits_total", "Reads of remote rows that found a copy.",
              cache.hits.load());
  out.counter("tactus_cache_misses_total", "Reads of remote rows that found none.",
              cache.misses.load());
  out.counter("tactus_cache_outdated_total", "Copies that were dropped as outdated.",
              cache.recalls.load());
  out.gauge("tactus_cache_bytes", "Cached pages; at most cache_size.", cache.bytes.load());
}

void add_memory(const MemoryBudget& memory, Exposition& out) {
  out.gauge("tactus_memory_used_bytes", "All that counts towards memory_limit.",
            memory.data_bytes());
  out.gauge("tactus_memory_limit_bytes", "The memory_limit in force.", memory.limit());
  const MemoryByUse bytes = memory.by_use();
  for (size_t use = 0; use < bytes.size(); ++use) {
    out.gauge("tactus_memory_bytes", "Memory by use, within memory_limit and beside it.",
              bytes[use], {{"use", std::string(kMemoryUseNames[use])}});
  }
  out.gauge("tactus_refusing_writes", "Whether this node refuses writes for lack of memory.",
            !memory.refusal_cause().empty());
}

}  // namespace

void collect_node_metrics(const Node& node, const ClusterSettings& cluster,
                          const NodeEnvironment& world, Exposition& out) {
  const NodeCounters counters = node.counters();
  const NodeReadings readings = node.readings();
  out.gauge("tactus_serving", "Whether this node runs transactions.", node.serving());
  add_transactions(counters, readings.measures, out);
  add_procedures(readings.measures.procedures, out);
  add_epochs(counters, readings, world.clock.now(), out);
  add_fabric(counters, out);
  if (cluster.cache != CacheKind::kOff) add_cache(node.cache_metrics(), out);
  add_memory(node.memory(), out);
  out.gauge("tactus_log_bytes", "The log since the last checkpoint.", world.storage.log_bytes());
  out.gauge("tactus_checkpoint_bytes", "The last checkpoint.", world.storage.checkpoint_bytes());
  out.histogram("tactus_log_sync_duration_seconds", "Writing and syncing one epoch.",
                readings.measures.sync_times);
  if (!readings.clock_error) return;
  out.gauge("tactus_clock_error_seconds",
            "The bound on this node's reading of the coordinator's clock.", *readings.clock_error);
}

}  // namespace tactus
