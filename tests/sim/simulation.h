// One run of a whole cluster from one seed.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "tests/sim/shape.h"

namespace tactus::sim {

struct Report {
  std::string shape;
  std::optional<std::string> violation;
  uint64_t trace = 0;  // Equal for equal runs.
  uint64_t steps = 0;
  uint64_t transactions = 0;
  uint64_t committed = 0;
  uint64_t conflicts = 0;
  uint64_t views = 0;
  std::vector<uint64_t> reached;  // How often each of state_points() was.
};

// Runs the clients and the faults. Then the cluster must become healthy, every call must end, each
// copy must equal its primary, the history must pass the checker, and enough must have committed.
Report simulate(uint64_t seed, const Overrides& overrides = {});

}  // namespace tactus::sim
