// What came of a run's calls.
#pragma once

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "bench/workload/generator.h"
#include "common/bytes.h"
#include "common/clock.h"
#include "tactus/job.h"

namespace tactus::bench {

// A histogram with buckets fine enough to report any percentile to within 1% of its value.
class PercentileHistogram {
 public:
  void add(Duration duration);
  void merge(const PercentileHistogram& other);

  // The least duration that this fraction of those added do not exceed; zero if there are none.
  Duration percentile(double fraction) const;

  void encode(Buffer& out) const;
  void decode(Reader& in);

 private:
  std::vector<uint64_t> counts_;
};

struct Failure {
  uint64_t count = 0;
  std::string example;
};

struct Tally {
  std::array<uint64_t, kMaxTypes> by_type{};  // Committed.
  uint64_t rolled_back = 0;                   // As the workload prescribes.
  uint64_t conflicts = 0;                     // Attempts that were aborted and run again.
  std::map<ErrorCode, Failure> failures;
  Effects effects{};
  PercentileHistogram latency;           // Of committed calls.
  std::vector<uint32_t> commits_per_ms;  // By the time of the reply.

  // Counts a reply that came `at` after the start, and tells the generator.
  void record(Generator& generator, const JobReply& reply, Duration at);

  // Adds a tally that started `offset` after this one.
  void merge(const Tally& other, Duration offset);

  uint64_t committed() const;
  uint64_t failed(ErrorCode code) const;
  uint64_t replies() const;

  // A failure that neither contention nor a failover explains, and that therefore ends a run.
  std::optional<Error> fault() const;

  // The longest stretch of the first `elapsed` in which nothing committed, in whole milliseconds.
  Duration longest_gap(Duration elapsed) const;

  void encode(Buffer& out) const;
  void decode(Reader& in);
};

// Whether a call may fail with this code even though nothing is wrong with the cluster's data, as
// under contention or during a failover.
bool is_transient(ErrorCode code);

}  // namespace tactus::bench
