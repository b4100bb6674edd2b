// Which data the cluster holds, and who is using it. Both are recorded in the table bench_datasets.
#pragma once

#include "bench/driver/workload.h"

namespace tactus::bench {

// Loads the workload's data, unless all of it is there in the same shape and `reload` is false.
// What an interrupted load left is dropped. Tables that tactus-bench did not create are never
// touched.
Result<void> ensure_loaded(Cluster& cluster, const Workload& workload, bool reload);

// A run's entry in the record. Stored counts can be compared with one run's replies only if no
// other run used the data meanwhile.
class RunRegistration {
 public:
  // Registers a run. If it is killed before leave(), it counts as running for `expected` plus a
  // minute.
  static Result<RunRegistration> enter(Cluster& cluster, const std::string& dataset,
                                       Duration expected);

  // Returns whether the run was alone throughout.
  Result<bool> leave();

 private:
  RunRegistration(Cluster& cluster, std::string key) : cluster_(&cluster), key_(std::move(key)) {}

  Cluster* cluster_;
  std::string key_;
  uint64_t number_ = 0;
  bool alone_at_first_ = false;
};

}  // namespace tactus::bench
