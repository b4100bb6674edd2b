// A whole benchmark: load, run, check.
#pragma once

#include "bench/driver/run.h"

namespace tactus::bench {

struct Steps {
  bool reload = false;
  bool skip_check = false;
};

enum class Verdict : uint8_t {
  kOk,
  kFailed,
  kSkipped,
  kUnfinished,  // The data could not be read.
};

std::string_view name_of(Verdict verdict);

// The use of the fabric, averaged over the transactions that committed.
struct FabricUse {
  double messages = 0;
  double remote_ops = 0;
  double round_trips = 0;
  // Only on the rdma fabric.
  double verb_reads = 0;
  double verb_cases = 0;
  double verb_sends = 0;
  double verb_fences = 0;
  double doorbells = 0;
};

// Returns the use between two statuses, on the nodes that ran throughout; or nothing if those nodes
// committed nothing.
std::optional<FabricUse> fabric_use(const ClusterStatus& before, const ClusterStatus& after);

// conflict_causes() counts the conflicts between two statuses by cause, on the nodes that ran
// throughout.
using ConflictCauses = std::map<std::string, uint64_t>;
ConflictCauses conflict_causes(const ClusterStatus& before, const ClusterStatus& after);

struct Results {
  Description workload;
  Plan plan;
  ClusterStatus cluster;
  Run run;
  Verdict check = Verdict::kSkipped;
  Problems problems;
  uint64_t copies_compared = 0;
  std::optional<Error> failure;  // Why the benchmark failed, if it did.
  std::optional<FabricUse> per_txn;
  ConflictCauses conflict_causes;

  double txn_per_s() const;
};

// Fails only if the run could not start.
Result<Results> benchmark(Cluster& cluster, const Workload& workload, const Plan& plan,
                          const Steps& steps);

// Compares what the run added to the stored data with what its replies acknowledged. Adds a problem
// if an effect is smaller than acknowledged, or larger than the calls of unknown outcome can
// explain.
void compare_effects(const Description& workload, const Run& run, const Effects& before,
                     const Effects& after, Problems& problems);

}  // namespace tactus::bench
