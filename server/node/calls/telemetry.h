// What a node measures about itself, beyond NodeCounters, for its metrics and the live page.
#pragma once

#include <array>
#include <atomic>
#include <mutex>
#include <span>
#include <string>
#include <vector>

#include "common/histogram.h"
#include "server/node/calls/call.h"
#include "server/node/calls/procedure_stats.h"
#include "server/txn/conflict_cause.h"

namespace tactus {

class CatalogueCache;
class ProcedureRegistry;
struct ConflictReport;

struct ContendedKey {
  static constexpr size_t kKeptBytes = 128;

  uint64_t id = 0;  // A hash of its table and all its bytes.
  std::string table;
  std::string key;  // Its first kKeptBytes.
  uint32_t key_size = 0;
  uint64_t conflicts = 0;  // A lower bound.
};

// Totals since the node started, except where a comment says otherwise.
struct Measures {
  Measures& operator+=(const Measures& more);

  std::array<uint64_t, kConflictCauseNames.size()> conflicts{};
  std::array<uint64_t, raw(ErrorCode::kCorrupt) + 1> errors{};  // Of replies, by ErrorCode.
  uint64_t refusals = 0;
  ProcedureTable procedures;
  MetricHistogram call_times;  // From a call's arrival to its reply.
  MetricHistogram
      epoch_times;  // From a worker's first transaction in an epoch to the epoch's commit.
  MetricHistogram sync_times;      // Of the log.
  Instant waiting_since = kNever;  // Now: when the oldest transaction that is not durable ended.
};

// One thread's measures, which any other may read. Nothing here reads a clock, and the lock is
// taken once for a batch of replies.
class Telemetry {
 public:
  // Keys are reported for the window that is open and for the one before.
  static constexpr Duration kWindow = std::chrono::seconds(5);

  // Until this is called, no call is slow. A `slow_call` of zero keeps it so.
  void configure(const ProcedureRegistry& procedures, Duration slow_call);

  void note_replies(std::span<Call* const> calls, Instant now);
  void note_cpu_time(const Routine& routine, Duration time);
  CallSampler& sampler() { return sampler_; }
  void note_epoch(Duration time);
  void note_sync(Duration time);
  void set_waiting_since(Instant since) { waiting_since_.store(since, std::memory_order_relaxed); }

  // Counts a conflict after which the node runs the call again, and its key.
  void note_conflict(const ConflictReport& conflict, const CatalogueCache& catalogue);
  // Counts only the key, for a conflict that is reported to the client.
  void note_contention(const ConflictReport& conflict, const CatalogueCache& catalogue);

  Measures measures() const;

  // Adds this thread's keys, some of them twice. Windows end only here, so call it often.
  void collect_contended(Instant now, std::vector<ContendedKey>& keys);

 private:
  void count_reply(Call& call, double seconds);
  void log_slow_calls(std::span<Call* const> calls, Instant now);
  void count_key(const ConflictReport& conflict, const CatalogueCache& catalogue);

  // These four are the owning thread's alone.
  const ProcedureRegistry* procedures_ = nullptr;
  Duration slow_call_ = Duration::max();
  SlowCallLog slow_calls_;
  CallSampler sampler_;

  std::atomic<Instant> waiting_since_ = kNever;
  mutable std::mutex mutex_;
  Measures measures_;
  std::vector<ContendedKey> open_window_;
  std::vector<ContendedKey> last_window_;
  Instant window_began_{};
};

// Sums the entries of each key, and keeps the `most` with the most conflicts, in that order.
std::vector<ContendedKey> most_contended(std::vector<ContendedKey> keys, size_t most);

}  // namespace tactus
