// What a scenario of the interleaving checker is written against.
#pragma once

#include <functional>
#include <set>
#include <string>
#include <vector>

namespace tactus::interleave {

// A litmus test. The body sets things up, calls in_parallel() once, and returns a description of
// what happened. The scenario passes if its schedules bring about each of `outcomes` and no other,
// so it also fails if it has stopped reaching the race that it was written for.
struct Scenario {
  std::string name;
  unsigned preemptions = 0;  // The most that a schedule has.
  std::set<std::string> outcomes;
  std::function<std::string()> body;
};

// The outcomes of schedules whose threads do not finish.
inline constexpr const char* kDeadlock = "deadlock";
inline constexpr const char* kLivelock = "livelock";

// Runs each function as a thread, and returns when all have finished. Like fork(), it returns many
// times: once for each schedule, with the caller's stack and the heap as that schedule left them.
// Global variables are not restored. Threads share plain data only under a lock or an atomic flag.
void in_parallel(const std::vector<std::function<void()>>& threads);

// Ends the schedule with the outcome `otherwise`, unless the condition holds.
void require(bool condition, const char* otherwise);

std::vector<Scenario> checker_scenarios();
std::vector<Scenario> row_scenarios();
std::vector<Scenario> index_scenarios();
std::vector<Scenario> transaction_scenarios();

}  // namespace tactus::interleave
