// Prints a schedule for a person.
#pragma once

#include <vector>

#include "tests/interleave/explorer.h"

namespace tactus::interleave {

// One line for each step that conflicts with another thread's, with its place in the source.
// Without binutils' addr2line, the places are offsets in the program.
void print_trace(const std::vector<TakenStep>& trace);

}  // namespace tactus::interleave
