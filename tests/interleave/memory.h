// The memory of a scenario, which is put back after each schedule so that set-up runs only once.
//
// A scenario's stack, its `new` and its mmap() all come from one region. mark() makes the region
// read-only, and the first write to each page saves a copy of it.
#pragma once

#include <cstddef>

namespace tactus::interleave::memory {

// Zeroed, and never freed.
void* allocate(size_t bytes, size_t alignment);

// Whether `new` takes from the region. The checker's own data must not.
void use_for_new(bool used);

// Once in a process.
void mark();

// Restores the region to what it held at mark().
void rewind();

// For the handler of SIGSEGV. False unless the fault was the first write to a page of the region.
bool save_page(void* address);

}  // namespace tactus::interleave::memory
