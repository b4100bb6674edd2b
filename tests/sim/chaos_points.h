// The limits that a seed may shrink and the rare states that it may reach, under the names that
// the shipped code passes to shrinkable() and reach().
#pragma once

#include <cstdint>
#include <span>
#include <string_view>

namespace tactus::sim {

struct LimitPoint {
  std::string_view name;
  // The range of its shrunken values. Periods are in nanoseconds.
  uint64_t least;
  uint64_t most;
  bool usually_shrunk = false;  // Its usual value is out of scale with a simulated cluster.
};

struct StatePoint {
  std::string_view name;
  // A run of this many seeds fails if none of them reaches the state.
  uint64_t required_within;
  // That a fault which is aimed at the state takes one occurrence of it. Common states have a low
  // chance, so that they do not draw every fault.
  double aim_chance = 0;
};

std::span<const LimitPoint> limit_points();
std::span<const StatePoint> state_points();

}  // namespace tactus::sim
