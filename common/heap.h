// The process's resident memory, and giving the heap's free memory back to the system.
#pragma once

#include <cstdint>

#include "common/clock.h"

namespace tactus {

// Both are zero if /proc cannot be read.
struct ResidentMemory {
  uint64_t total = 0;
  uint64_t anonymous = 0;  // Neither a file's nor shared: heaps, stacks and private mappings.
};

ResidentMemory resident_memory();

// Keeps malloc from holding much free memory where trim_heap() cannot reach it. Call it before the
// process has a second thread. `busy_threads` is how many allocate all the time.
void tune_heap(unsigned busy_threads);

// Gives the heap's free pages back. It holds each of malloc's locks for a moment.
void trim_heap();

// Decides when a trim is worth its cost: soon after memory has appeared that nothing accounts for,
// or after load has ended, and otherwise now and then. Under pressure it trims almost at once.
class TrimSchedule {
 public:
  explicit TrimSchedule(Instant now) : last_trim_(now), last_work_(now) {}

  // `unaccounted` is the anonymous memory that no budget explains. `work` is any count that grows
  // under load.
  bool is_due(Instant now, uint64_t unaccounted, uint64_t work);

  // For a process that is close to the most that it may have.
  bool is_due_under_pressure(Instant now, uint64_t unaccounted) const;

  // Whether `work` has grown lately.
  bool is_busy(Instant now) const;

  void on_trimmed(Instant began, Instant ended, uint64_t unaccounted);

 private:
  Instant last_trim_;
  Instant last_work_;
  Duration rest_{};                 // The least time between the last trim and the next.
  uint64_t least_unaccounted_ = 0;  // Since the last trim.
  uint64_t work_ = 0;
  bool awaits_quiet_ = false;
};

}  // namespace tactus
