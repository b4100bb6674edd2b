// Searches a scenario's schedules, those with fewer preemptions first, as CHESS does (Musuvathi and
// Qadeer, PLDI 2007). A switch away from a thread that cannot go on is no preemption.
//
// Two reductions lose no outcome. A thread is preempted only before a step that conflicts with
// another thread's in some schedule. And a schedule is dropped when it reaches a state that an
// earlier one has: the same steps, each of which saw the same write.
#pragma once

#include <cstdint>
#include <set>
#include <string>
#include <vector>

#include "tests/interleave/machine.h"

namespace tactus::interleave {

struct TakenStep {
  size_t thread = 0;
  Step step;
  uint64_t before = 0;
  uint64_t after = 0;
  bool conflicts = false;
};

struct Exploration {
  uint64_t schedules = 0;
  std::set<std::string> outcomes;
  // The search stops at the first outcome that the scenario does not list.
  std::optional<std::string> forbidden;
  std::vector<TakenStep> trace;  // Of that schedule.
};

// Once in a process.
Exploration explore(const Scenario& scenario, unsigned most_preemptions);

}  // namespace tactus::interleave
