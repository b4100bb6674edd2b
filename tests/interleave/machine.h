// Runs a scenario's threads as fibers, one step at a time.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "tests/interleave/scenario.h"

namespace tactus::interleave {

inline constexpr size_t kMaxThreads = 4;

// An atomic access, an operation on a mutex, or the pause in a spin loop. The plain code that
// follows it, up to the thread's next step, runs with it.
struct Step {
  enum class Kind : uint8_t { kLoad, kStore, kUpdate, kLock, kUnlock, kSpin };

  uint64_t value() const;  // What `address` holds now.

  Kind kind = Kind::kLoad;
  uint8_t size = 0;
  const volatile void* address = nullptr;  // Null for kSpin.
  const void* caller = nullptr;
  uint32_t blocking_bits = 0;  // A kLock waits while its word has any of these.
};

// For the hooks: returns when it is the calling thread's turn to take the step. Outside
// in_parallel() it returns at once.
void await_turn(const Step& step);

// There is one machine in a process, and it runs one scenario.
namespace machine {

// Runs the body up to its in_parallel(), and returns the number of threads.
size_t set_up(const Scenario& scenario);

// Goes back to the start of in_parallel(), and runs each thread up to its first step.
void restart();

// Null if the thread has finished.
const Step* next_step(size_t thread);

// False if the thread has finished, or waits for a mutex, or spins on values that have not changed.
bool can_run(size_t thread);

void take_step(size_t thread);

// Once every thread has finished: runs the rest of the body, which sets the outcome.
void finish();

// Set early by require() and by a crash.
const std::optional<std::string>& outcome();

}  // namespace machine
}  // namespace tactus::interleave
