// tactus-interleave: runs the lock-free code under every schedule of a few threads.
#include <fmt/core.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <charconv>
#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <string_view>

#include "tests/interleave/explorer.h"
#include "tests/interleave/trace.h"

namespace tactus::interleave {
namespace {

constexpr const char* kUsage = R"(Usage: tactus-interleave [--list] [--deeper N] [PREFIX...]

Runs the scenarios whose names start with a PREFIX, or all, and stops at the first that fails.

  --list       Only prints their names
  --deeper N   Allows N more preemptions than each scenario asks for
)";

struct Options {
  bool list = false;
  unsigned deeper = 0;
  std::vector<std::string_view> prefixes;
};

std::optional<Options> parse(const std::vector<std::string_view>& words) {
  Options options;
  for (auto word = words.begin(); word != words.end(); ++word) {
    if (*word == "--list") {
      options.list = true;
    } else if (*word == "--deeper" && word + 1 != words.end()) {
      ++word;
      const auto [end, error] = std::from_chars(word->begin(), word->end(), options.deeper);
      if (error != std::errc() || end != word->end()) return std::nullopt;
    } else if (word->starts_with('-')) {
      return std::nullopt;
    } else {
      options.prefixes.push_back(*word);
    }
  }
  if (options.prefixes.empty()) options.prefixes.emplace_back();
  return options;
}

bool check(const Scenario& scenario, unsigned preemptions) {
  const Exploration found = explore(scenario, preemptions);
  if (found.forbidden) {
    fmt::print("{} FAILED: schedule {} ends in: {}\n", scenario.name, found.schedules,
               *found.forbidden);
    print_trace(found.trace);
    return false;
  }
  for (const std::string& outcome : scenario.outcomes) {
    if (found.outcomes.contains(outcome)) continue;
    fmt::print("{} FAILED: no schedule ends in: {}\n", scenario.name, outcome);
    return false;
  }
  fmt::print("{}: {} schedules, up to {} preemptions\n", scenario.name, found.schedules,
             preemptions);
  return true;
}

bool check_in_child(const Scenario& scenario, unsigned preemptions) {
  const pid_t child = fork();
  if (child == 0) {
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    const bool passed = check(scenario, preemptions);
    std::fflush(stdout);
    std::_Exit(passed ? EXIT_SUCCESS : EXIT_FAILURE);
  }
  int status = 0;
  if (child > 0 && waitpid(child, &status, 0) == child && WIFEXITED(status)) return status == 0;
  fmt::print("{} FAILED: its process did not start, or was killed\n", scenario.name);
  return false;
}

int run(const Options& options) {
  std::vector<Scenario> all;
  for (const auto group :
       {checker_scenarios, row_scenarios, index_scenarios, transaction_scenarios}) {
    std::ranges::move(group(), std::back_inserter(all));
  }
  for (const std::string_view prefix : options.prefixes) {
    bool any = false;
    for (const Scenario& scenario : all) {
      if (!scenario.name.starts_with(prefix)) continue;
      any = true;
      // The checker's own scenarios test the bound itself.
      const unsigned deeper = scenario.name.starts_with("checker/") ? 0 : options.deeper;
      if (options.list) {
        fmt::print("{}\n", scenario.name);
      } else if (!check_in_child(scenario, scenario.preemptions + deeper)) {
        return EXIT_FAILURE;
      }
    }
    if (any) continue;
    fmt::print(stderr, "tactus-interleave: no scenario starts with \"{}\"; see --list\n", prefix);
    return 2;
  }
  return EXIT_SUCCESS;
}

}  // namespace
}  // namespace tactus::interleave

int main(int argc, char** argv) {
  using namespace tactus::interleave;
  if (const auto options = parse({argv + 1, argv + argc})) return run(*options);
  const bool asked = argc == 2 && std::string_view(argv[1]) == "--help";
  std::fputs(kUsage, asked ? stdout : stderr);
  return asked ? EXIT_SUCCESS : 2;
}
