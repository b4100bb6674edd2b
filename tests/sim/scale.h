// Counts what a cluster sends as it grows, under a fixed load for each node and with no faults.
#pragma once

#include "tests/sim/shape.h"

namespace tactus::sim {

// Prints a table with a line for each protocol at 4, 16 and 64 nodes, or for those that `overrides`
// name. Throws a Violation if a transaction fails, or an idle epoch's messages outgrow the nodes.
void print_scale(const Overrides& overrides);

}  // namespace tactus::sim
