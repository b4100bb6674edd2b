// What a worker counts of each procedure, and its log of slow calls.
#pragma once

#include <cstdint>
#include <vector>

#include "common/clock.h"

namespace tactus {

struct Call;
struct Routine;

struct ProcedureTotals {
  const Routine* routine = nullptr;  // Null for all the names that no procedure has.
  uint64_t calls = 0;
  uint64_t errors = 0;
  uint64_t conflicts = 0;
  Duration cpu_time{};
  double elapsed_seconds = 0;
};

// Totals for each routine, and one entry for unknown names, so that callers cannot make it grow.
class ProcedureTable {
 public:
  ProcedureTotals& operator[](const Routine* routine);
  ProcedureTable& operator+=(const ProcedureTable& more);

  // Those that have had a call.
  std::vector<ProcedureTotals> called() const;

 private:
  std::vector<ProcedureTotals> totals_;
};

// Keeps to one line a second for each procedure, and to 20 lines in 10 s, so that a stall which
// makes every call slow floods nothing and one procedure cannot hide another.
class SlowCallLog {
 public:
  void note(const Call& call, Duration elapsed, Instant now);

 private:
  struct Quota {
    Instant next_line{};
    uint64_t skipped = 0;
  };

  std::vector<Quota> quotas_;  // As ProcedureTable.
  Instant window_ends_{};
  unsigned lines_in_window_ = 0;
};

// Chooses the calls whose time on the worker is measured, which takes two readings of the clock.
// Every call of a procedure is measured up to a thousand a second, and beyond that a sample.
class CallSampler {
 public:
  // How many calls this one stands for; zero if it is not to be measured.
  unsigned weight(size_t routine_number, Instant now) {
    if (routine_number >= states_.size()) [[unlikely]]
      states_.resize(routine_number + 1);
    State& state = states_[routine_number];
    if (now >= state.window_ends) [[unlikely]] {
      state.window_ends = now + kWindow;
      state.exact_left = kExactPerWindow;
    }
    if (state.exact_left > 0) {
      --state.exact_left;
      return 1;
    }
    if (++state.unmeasured < kSampleGap) return 0;
    state.unmeasured = 0;
    return kSampleGap;
  }

 private:
  static constexpr Duration kWindow = std::chrono::milliseconds(100);
  static constexpr unsigned kExactPerWindow = 100;
  static constexpr unsigned kSampleGap = 127;  // A prime, which no cycle of a workload shares.

  struct State {
    Instant window_ends{};
    unsigned exact_left = 0;
    unsigned unmeasured = 0;
  };

  std::vector<State> states_;
};

}  // namespace tactus
