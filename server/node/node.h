// A whole node, less its threads, sockets and files.
#pragma once

#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "common/actor.h"
#include "common/chaos.h"
#include "common/settings.h"
#include "server/cache/cache_metrics.h"
#include "server/node/calls/call.h"
#include "server/node/calls/telemetry.h"

namespace tactus {

class Arena;
class CoordinatorLink;
class Fabric;
class Handoff;
class MemoryBudget;
class ProcedureRegistry;
class Storage;

// All that a node knows of the world. Each part outlives the node.
struct NodeEnvironment {
  const Clock& clock;
  Arena& arena;    // Empty, and for this node alone.
  Fabric& fabric;  // Exposes the arena.
  CoordinatorLink& link;
  Storage& storage;
  const ProcedureRegistry& procedures;
  uint64_t seed = 0;  // Differs for each start.
  uint32_t pid = 0;
  Chaos* chaos = nullptr;
  unsigned recovery_threads = 1;           // One recovers on the actor's own thread.
  bool prefaults = false;                  // Adds an actor that faults the arena's pages in ahead.
  uint64_t (*resident_bytes)() = nullptr;  // Measures the process, if the node has one to itself.
};

// Totals since the node started.
struct NodeCounters {
  uint64_t commits = 0;
  uint64_t conflicts = 0;
  uint64_t epochs = 0;
  uint64_t messages = 0;     // Sent on the fabric.
  uint64_t remote_ops = 0;   // READs and CASes.
  uint64_t round_trips = 0;  // Times that a transaction waited for its peers.
  // As in VerbCounts.
  uint64_t verb_reads = 0;
  uint64_t verb_cases = 0;
  uint64_t verb_sends = 0;
  uint64_t verb_fences = 0;
  uint64_t doorbells = 0;
};

// A node at one moment.
struct NodeReadings {
  Measures measures;
  Epoch open_epoch{};
  Epoch committed_epoch{};
  std::optional<Duration> clock_error;  // Against the coordinator's; absent while it has no bound.
};

// Runs while its actors are polled. Destroying it, with no actor running, answers the calls that it
// still holds and writes nothing: to its data folder and its peers that is a crash.
class Node final : public CallSink {
 public:
  Node(const ClusterSettings& cluster, const NodeSettings& self,
       const NodeEnvironment& environment);
  ~Node() override;

  std::span<Actor* const> actors() const;

  // One for each of the actors that are workers. A daemon runs those through these.
  std::vector<Handoff*> handoffs() const;

  // The rest is for any thread.

  void submit(std::span<Call* const> calls) override;

  // Asks the coordinator to move this node's primaries away and then dismiss it.
  void leave();

  // Notes in the data folder that the node has stopped in good order, so that it need not rebuild
  // its copies if the whole cluster has. No actor may be running, or run again.
  Result<void> record_stop();

  // Set once the node has stopped for good: dismissed, or with the error that stopped it.
  // kCorrupt means that its data folder is damaged.
  std::optional<Result<void>> exit_status() const;

  bool serving() const;
  NodeCounters counters() const;
  NodeReadings readings() const;
  const CacheMetrics& cache_metrics() const;
  MemoryBudget& memory() const;

 private:
  struct Parts;
  std::unique_ptr<Parts> parts_;
};

}  // namespace tactus
