// Makes loaded libraries independent of their files.
//
// The dynamic loader maps a library's file, so a write to the file changes the running code, and
// cutting it short, as `cp` does first, takes away even the pages that the process has changed.
// Loading a copy of the file would mend that too, but would lose the library's path, by which it
// finds its own dependencies ($ORIGIN) and a debugger finds its symbols.
#pragma once

#include <cstdint>
#include <set>

#include "tactus/result.h"

namespace tactus {

// The addresses at which the process's libraries are loaded.
std::set<uintptr_t> loaded_libraries();

// Replaces the pages of every library that is not in `except` with anonymous copies, at the same
// addresses. No thread may write to those libraries' variables meanwhile.
Result<void> copy_libraries_into_memory(const std::set<uintptr_t>& except);

}  // namespace tactus
