// Hardware transactional memory: Intel RTM, or a simulation's model of it.
#pragma once

#include <memory>

#include "common/chaos.h"

namespace tactus {

// What runs between a successful begin() and end() is atomic. The hardware undoes an aborted
// transaction and returns from its begin() a second time, with false. The model cannot undo memory,
// so it aborts only in survives(), which must come before the first store to anything that other
// threads use.
class Htm {
 public:
  virtual ~Htm() = default;

  virtual bool begin() = 0;
  virtual bool survives() = 0;
  virtual void end() = 0;
};

// Whether CPUID has RTM, RTM_ALWAYS_ABORT is clear, and a probe commits.
bool rtm_works();

// In a simulation, the model if the seed asks for it. Otherwise RTM if it is wanted and works. Null
// if there is neither.
std::unique_ptr<Htm> make_htm(bool wanted, Chaos* chaos);

}  // namespace tactus
