// DrTM's hardware transaction: Intel RTM, or a simulation's model of it.
#pragma once

#include <memory>

#include "common/chaos.h"

namespace tactus {

// What runs between a successful begin() and end() is atomic. The hardware undoes an aborted region
// and returns from its begin() a second time, with false. The model cannot undo memory, so it
// aborts only in survives(), which comes before the region's first store to anything shared.
class Region {
 public:
  virtual ~Region() = default;

  virtual bool begin() = 0;
  virtual bool survives() = 0;
  virtual void end() = 0;
};

// Whether CPUID has RTM, RTM_ALWAYS_ABORT is clear, and a probe commits.
bool rtm_works();

// The model if the chaos asks for it, else RTM if it is wanted and works, else null.
std::unique_ptr<Region> make_region(bool wanted, Chaos* chaos);

}  // namespace tactus
