// Measures how long a call keeps its worker busy.
#pragma once

#include "server/node/calls/telemetry.h"
#include "server/procedure/procedure_registry.h"
#include "server/runtime/scheduler.h"

namespace tactus {

// Covers its own lifetime, less the time for which its fiber waits. For most calls of a busy
// procedure it only counts.
class CallTimer {
 public:
  CallTimer(Telemetry& telemetry, const Routine* routine, Scheduler& scheduler, const Clock& clock)
      : telemetry_(telemetry),
        routine_(routine),
        scheduler_(scheduler),
        clock_(clock),
        weight_(routine != nullptr ? telemetry.sampler().weight(routine->number, scheduler.now())
                                   : 0) {
    if (weight_ != 0) [[unlikely]]
      start();
  }
  CallTimer(const CallTimer&) = delete;
  CallTimer& operator=(const CallTimer&) = delete;
  ~CallTimer() {
    if (weight_ != 0) [[unlikely]]
      stop();
  }

 private:
  void start();
  void stop();

  Telemetry& telemetry_;
  const Routine* const routine_;
  Scheduler& scheduler_;
  const Clock& clock_;
  const unsigned weight_;
  Fiber* fiber_ = nullptr;
  Instant started_;
};

}  // namespace tactus
