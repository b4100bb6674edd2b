// Runs a generator inside a worker, for --in-node.
//
// A run is a series of short intervals, so that it can be watched and stopped, and so that a
// failover loses the counts of one interval at most. In each interval the job is called once for
// every partition. A worker with several partitions thus gets several calls: the one for its lowest
// partition does the work, and the others end at once.
#pragma once

#include <memory>
#include <string>

#include "bench/workload/packed.h"
#include "bench/workload/tally.h"

namespace tactus::bench {

// The job's first argument. Its second is the generator's Config.
struct Interval {
  Duration length;
  uint64_t calls;  // At most, among all workers.
  uint64_t number;
  uint64_t seed;
  Cursor cursor;
  uint32_t in_flight;
  uint16_t partitions;
  PartitionId home;
};

// The job's reply. It is empty from a job that had nothing to do.
struct IntervalReport {
  Tally tally;
  Cursor cursor{};
  Duration elapsed{};

  std::string encode() const;
  static Result<IntervalReport> decode(std::string_view bytes);
};

using GeneratorFactory = Result<std::unique_ptr<Generator>> (*)(std::string_view config,
                                                                const Scope& scope);

Result<std::unique_ptr<Job>> start_interval(const JobHost& host, Args args,
                                            GeneratorFactory factory);

// For a generator whose trivially copyable Config has `Result<void> validate() const`.
template <typename Concrete>
Result<std::unique_ptr<Generator>> make_generator(std::string_view bytes, const Scope& scope) {
  const auto config = unpack<typename Concrete::Config>(bytes);
  if (!config) {
    return Error{ErrorCode::kInvalidArgument,
                 "the workload's settings are not as this plugin expects; use a tactus-bench of "
                 "the nodes' version"};
  }
  TACTUS_TRY(config->validate());
  return std::unique_ptr<Generator>(std::make_unique<Concrete>(*config, scope));
}

// A JobFactory.
template <typename Concrete>
Result<std::unique_ptr<Job>> make_job(const JobHost& host, Args args) {
  return start_interval(host, args, make_generator<Concrete>);
}

}  // namespace tactus::bench
