// tactus-sim. Seeds run in child processes, so that one that crashes or hangs is named too.
#include <malloc.h>
#include <sys/mman.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <csignal>
#include <cstring>
#include <map>

#include "common/config/flags.h"
#include "tests/sim/chaos_points.h"
#include "tests/sim/scale.h"
#include "tests/sim/simulation.h"

namespace tactus::sim {
namespace {

constexpr unsigned kMaxJobs = 256;
constexpr size_t kMaxStates = 256;
constexpr time_t kCpuSecondsPerSeed = 120;

struct Options {
  uint64_t first = 1;
  uint64_t last = 100;
  Overrides overrides;
  std::string replay;  // The command that runs a seed as these options do, less the seed.
  unsigned jobs = 1;
  unsigned max_failures = 1;
  bool twice = false;
  bool states = false;
  bool verbose = false;
};

// In memory that all the processes share.
struct Progress {
  std::atomic<uint64_t> next_seed;
  std::atomic<uint64_t> passed, failed, steps, committed, conflicts, views;
  std::atomic<uint64_t> trace;
  std::array<std::atomic<uint64_t>, kMaxJobs> running;
  // For each of state_points(): the seeds that reached it, and how often they did in all.
  std::array<std::atomic<uint64_t>, kMaxStates> seeds_reaching, times_reached;
};

void report_failure(const Options& options, Progress& progress, uint64_t seed,
                    std::string_view shape, std::string_view reason) {
  ++progress.failed;
  fmt::print("seed {} FAILED: {}\n  shape: {}\n  replay: {} --seed {} --verbose\n", seed, reason,
             shape, options.replay, seed);
  std::fflush(stdout);
}

void run_seeds(const Options& options, Progress& progress, unsigned job) {
  while (progress.failed < options.max_failures) {
    const uint64_t seed = progress.running.at(job) = progress.next_seed++;
    if (seed > options.last) return;
    const itimerval limit{.it_value = {kCpuSecondsPerSeed}};
    setitimer(ITIMER_VIRTUAL, &limit, nullptr);
    Report report = simulate(seed, options.overrides);
    if (options.twice && simulate(seed, options.overrides).trace != report.trace) {
      report.violation = "nondeterminism: a second run had another trace";
    }
    if (report.violation) {
      report_failure(options, progress, seed, report.shape, *report.violation);
      continue;
    }
    ++progress.passed;
    progress.steps += report.steps;
    progress.committed += report.committed;
    progress.conflicts += report.conflicts;
    progress.views += report.views;
    progress.trace ^= report.trace;
    for (size_t state = 0; state < report.reached.size(); ++state) {
      progress.seeds_reaching.at(state) += report.reached[state] > 0 ? 1 : 0;
      progress.times_reached.at(state) += report.reached[state];
    }
  }
}

void print_states(const Progress& progress) {
  fmt::print("{:<44}{:>8}{:>12}\n", "state", "seeds", "times");
  for (size_t state = 0; state < state_points().size(); ++state) {
    fmt::print("{:<44}{:>8}{:>12}\n", state_points()[state].name,
               progress.seeds_reaching.at(state).load(), progress.times_reached.at(state).load());
  }
}

// Names each state that so many seeds should have reached and did not, and says if there is none.
bool reached_enough(const Progress& progress) {
  bool enough = true;
  for (size_t state = 0; state < state_points().size(); ++state) {
    const StatePoint& point = state_points()[state];
    if (progress.seeds_reaching.at(state) > 0 || progress.passed < point.required_within) continue;
    fmt::print("NOT REACHED: {}, which is expected within {} seeds\n", point.name,
               point.required_within);
    enough = false;
  }
  return enough;
}

int run(const Options& options) {
  void* shared =
      mmap(nullptr, sizeof(Progress), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  TACTUS_CHECK(shared != MAP_FAILED);
  Progress& progress = *new (shared) Progress{options.first};
  std::map<pid_t, unsigned> jobs;
  const auto start = [&](unsigned job) {
    const pid_t child = fork();
    TACTUS_CHECK(child >= 0);
    if (child == 0) {
      run_seeds(options, progress, job);
      std::exit(kExitDone);
    }
    jobs[child] = job;
  };
  for (unsigned job = 0; job < options.jobs; ++job) start(job);
  for (int status = 0; !jobs.empty();) {
    const auto job = jobs.extract(wait(&status));
    if (job.empty() || status == 0) continue;
    const uint64_t seed = progress.running.at(job.mapped());
    report_failure(options, progress, seed, describe(shape_of(seed, options.overrides)),
                   !WIFSIGNALED(status) ? "crash: its process exited with an error"
                   : WTERMSIG(status) == SIGVTALRM
                       ? "livelock: a poll() never returned"
                       : fmt::format("crash: {}", strsignal(WTERMSIG(status))));
    if (progress.next_seed <= options.last) start(job.mapped());
  }
  if (options.states) print_states(progress);
  // An override may rule a state out.
  const bool covered = options.overrides != Overrides{} || reached_enough(progress);
  fmt::print(
      "{} passed, {} failed: {} transactions, {} conflicts, {} views, {} steps, trace {:016x}\n",
      progress.passed.load(), progress.failed.load(), progress.committed.load(),
      progress.conflicts.load(), progress.views.load(), progress.steps.load(),
      progress.trace.load());
  return progress.failed == 0 && covered ? kExitDone : kExitFailed;
}

int run_scale(const Overrides& overrides) {
  if (overrides.faults.value_or(false)) {
    fmt::print(stderr, "tactus-sim: --scale runs no faults; leave out --faults\n");
    return kExitUsage;
  }
  try {
    print_scale(overrides);
  } catch (const Violation& violation) {
    fmt::print("FAILED: {}\n", violation.what());
    return kExitFailed;
  }
  return kExitDone;
}

Result<void> parse_seeds(const std::string& text, Options& options) {
  constexpr int64_t kLastSeed = int64_t{1} << 62;
  const size_t dots = text.find("..");
  TACTUS_TRY_ASSIGN(const int64_t first, parse_integer(text.substr(0, dots), 0, kLastSeed));
  options.first = options.last = first;
  if (dots == std::string::npos) return {};
  TACTUS_TRY_ASSIGN(options.last, parse_integer(text.substr(dots + 2), first, kLastSeed));
  return {};
}

int main(int argc, char** argv) {
  Options options{.replay = argv[0]};
  unsigned nodes = 0;
  unsigned workers = 0;
  std::string protocol;
  std::string cache;
  std::string faults;
  std::string small_limits;
  bool scale = false;
  Flags flags("tactus-sim", "Runs whole clusters from seeds, and checks what their clients saw");
  flags
      .custom(
          "--seed,--seeds", [&](const std::string& text) { return parse_seeds(text, options); },
          "The seeds to run")
      .value_name("N[..M]")
      .shown_default("1..100");
  flags.option("--nodes", nodes, "Nodes, instead of the seed's choice", 1, 64).shown_default("");
  flags.option("--workers", workers, "Workers, instead of the seed's choice", 1, 8)
      .shown_default("");
  flags.choice("--protocol", protocol, {kProtocolNames.begin(), kProtocolNames.end()},
               "Instead of the seed's choice");
  flags.choice("--cache", cache, {kCacheNames.begin(), kCacheNames.end()},
               "Instead of the seed's choice");
  flags.choice("--faults", faults, {"on", "off"}, "Instead of the seed's choice");
  flags.choice("--small-limits", small_limits, {"on", "off"},
               "Shrink most limits and periods, or none, instead of the seed's choice");
  flags.option("--jobs", options.jobs, "Seeds to run at once", 1, kMaxJobs);
  flags.option("--max-failures", options.max_failures, "Stop after this many", 1);
  flags.flag("--twice", options.twice, "Run each seed twice, and compare the traces");
  flags.flag("--states", options.states, "Print how often each rare state was reached");
  flags.flag("--scale", scale,
             "Instead of seeds, count the messages of a fixed load as nodes are added");
  flags.flag("--verbose", options.verbose, "Print the faults, the replies and the daemons' logs");
  if (const std::optional<int> status = flags.parse(argc, argv)) return *status;

  const auto set = [&](auto& choice, auto value, std::string_view flag, const auto& text) {
    choice = value;
    options.replay += fmt::format(" {} {}", flag, text);
  };
  Overrides& overrides = options.overrides;
  const auto kind = std::ranges::find(kProtocolNames, protocol) - kProtocolNames.begin();
  if (nodes != 0) set(overrides.nodes, nodes, "--nodes", nodes);
  if (workers != 0) set(overrides.workers, workers, "--workers", workers);
  if (!protocol.empty()) set(overrides.protocol, ProtocolKind(kind), "--protocol", protocol);
  const auto scheme = std::ranges::find(kCacheNames, cache) - kCacheNames.begin();
  if (!cache.empty()) set(overrides.cache, CacheKind(scheme), "--cache", cache);
  if (overrides.cache.value_or(CacheKind::kOff) != CacheKind::kOff &&
      !supports_cache(overrides.protocol.value_or(ProtocolKind::kPtOcc))) {
    fmt::print(stderr, "tactus-sim: {} has no cache; leave out --cache\n", protocol);
    return kExitUsage;
  }
  if (!faults.empty()) set(overrides.faults, faults == "on", "--faults", faults);
  if (!small_limits.empty())
    set(overrides.small_limits, small_limits == "on", "--small-limits", small_limits);
  if (options.twice) options.replay += " --twice";

  set_log_level(options.verbose ? LogLevel::kDebug : LogLevel::kOff);
  // Keeping the heap from one seed to the next saves faulting its pages in again.
  mallopt(M_TRIM_THRESHOLD, 1 << 30);
  mallopt(M_MMAP_THRESHOLD, 32 << 20);
  return scale ? run_scale(overrides) : run(options);
}

}  // namespace
}  // namespace tactus::sim

int main(int argc, char** argv) { return tactus::sim::main(argc, argv); }
