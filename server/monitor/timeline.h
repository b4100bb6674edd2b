// A cluster's recent past, worked out from its status at one moment after another.
#pragma once

#include <deque>
#include <map>
#include <optional>
#include <string>

#include "common/clock.h"
#include "tactus/v1/admin.pb.h"

namespace tactus {

struct Rates {
  double commits = 0;  // Both are per second.
  double conflicts = 0;
};

// One procedure on all nodes. All but the last are per second.
struct ProcedureRates {
  double calls = 0;
  double errors = 0;
  double conflicts = 0;
  double cpu = 0;      // Seconds of workers' time.
  double elapsed = 0;  // Seconds between arrivals and replies.
  uint64_t total_calls = 0;
};

// The cluster's activity over about one second.
struct Sample {
  Instant at;
  Rates rates;
  // Percentiles of the time that calls spent in their nodes; absent if there were no calls.
  std::optional<Duration> median;
  std::optional<Duration> p99;
};

struct ClusterEvent {
  enum class Kind { kTrouble, kChange, kRecovery };

  Instant at;
  Kind kind;
  std::string text;
};

class Timeline {
 public:
  static constexpr Duration kSampleTime = std::chrono::seconds(1);
  static constexpr size_t kSamplesKept = 120;
  static constexpr size_t kEventsKept = 50;

  void observe(v1::ClusterStatus status, Instant now);

  const v1::ClusterStatus& status() const { return status_; }
  const std::deque<Sample>& samples() const { return samples_; }      // Oldest first.
  const std::deque<ClusterEvent>& events() const { return events_; }  // Oldest first.
  Rates rates_of(uint32_t node) const;                                // In the last sample.
  const std::map<std::string, ProcedureRates>& procedures() const { return procedures_; }  // Ditto.

 private:
  void take_sample(Instant now);
  void note_changes(const v1::ClusterStatus& next, Instant now);
  void note_nodes(const v1::ClusterStatus& next, Instant now);
  void note_primaries(const v1::ClusterStatus& next, Instant now);
  void note(Instant now, ClusterEvent::Kind kind, std::string text);

  v1::ClusterStatus status_;
  v1::ClusterStatus sampled_;  // As it was at the last sample.
  std::optional<Instant> sampled_at_;
  std::map<uint32_t, Rates> node_rates_;
  std::map<std::string, ProcedureRates> procedures_;
  std::map<uint32_t, std::string> states_;  // Each node's last state, other than "recovering".
  std::map<int, uint32_t> primaries_;       // Each partition's last known primary.
  std::deque<Sample> samples_;
  std::deque<ClusterEvent> events_;
};

}  // namespace tactus
