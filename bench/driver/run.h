// The measured part of a benchmark.
#pragma once

#include "bench/driver/workload.h"

namespace tactus::bench {

struct Plan {
  Duration length{};            // No call starts after this long.
  uint64_t calls = UINT64_MAX;  // The most calls that are started.
  uint32_t in_flight = 0;       // In all; with `in_node`, for each worker.
  double rate = 0;              // Calls a second; zero for as many as the cluster takes.
  bool in_node = false;
  uint64_t seed = 0;
};

struct Run {
  Tally tally;
  Duration elapsed{};           // Until the last reply.
  uint64_t lost_intervals = 0;  // In-node jobs whose counts were lost in a failure.
  bool interrupted = false;
};

// Ends early at a fault, which the tally then holds, or at the first SIGINT or SIGTERM.
Result<Run> run_calls(Cluster& cluster, const Description& workload, const Plan& plan);

}  // namespace tactus::bench
