// tactus-fuzz: feeds each decoder mutations of valid input. A seed repeats a run exactly.
#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <csignal>
#include <fstream>
#include <sstream>

#include "common/config/flags.h"
#include "common/log.h"
#include "tests/fuzz/mutate.h"
#include "tests/fuzz/target.h"

extern "C" [[noreturn]] void __wrap__ZN6tactus16invariant_brokenEPKcS1_i(const char* condition,
                                                                         const char* file,
                                                                         int line) {
  throw tactus::fuzz::NodeStopped(fmt::format("{}:{}: {}", file, line, condition));
}

#ifdef __SANITIZE_ADDRESS__
// So that a report, too, leaves its input behind.
extern "C" const char* __asan_default_options() { return "abort_on_error=1"; }
extern "C" const char* __ubsan_default_options() { return "abort_on_error=1"; }
#endif

namespace tactus::fuzz {
namespace {

constexpr size_t kPageBytes = 4096;
constexpr size_t kInputPages = 16;
constexpr size_t kMostKept = 256;
constexpr unsigned kHangSeconds = 120;

// For the signal handler.
std::string finding_path;
std::string finding_note;
std::string_view current_input;

void save_finding(int signal) {
  const int file = open(finding_path.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0644);
  if (write(file, current_input.data(), current_input.size()) >= 0) {
    [[maybe_unused]] const ssize_t told =
        write(STDERR_FILENO, finding_note.data(), finding_note.size());
  }
  std::signal(signal, SIG_DFL);
  raise(signal);
}

bool feed(const Target& target, std::string_view input) {
  static const GuardedMemory memory(kInputPages);
  current_input = memory.hold(input.substr(0, memory.size()));
  alarm(kHangSeconds);
  return target.run(current_input);
}

// Inputs that were accepted are mutated further, which reaches states far from the seeds.
void fuzz(const Target& target, uint64_t seed, uint64_t runs) {
  Random random(seed);
  for (const std::string& input : target.seeds) expect(feed(target, input), "a seed is accepted");
  std::vector<std::string> kept = target.seeds;
  uint64_t accepted = 0;
  for (uint64_t run = 0; run < runs; ++run) {
    const std::vector<std::string>& pool = random.below(2) == 0 ? target.seeds : kept;
    std::string input = pool[random.below(pool.size())];
    for (uint64_t changes = 1 + random.below(3); changes > 0; --changes) {
      mutate(input, kept[random.below(kept.size())], random);
    }
    if (!feed(target, input)) continue;
    ++accepted;
    (kept.size() < kMostKept ? kept.emplace_back() : kept[random.below(kMostKept)]) = input;
  }
  fmt::print("{:<9}{:>9} inputs,{:>9} accepted\n", target.name, runs, accepted);
  std::fflush(stdout);
  expect(accepted > 0 && accepted < runs, "some inputs are accepted, and some refused");
}

int fuzz_main(int argc, const char* const* argv) {
  std::vector<Target> targets;
  std::vector<std::string> names;
  for (const auto group : {peer_targets, lock_targets, storage_targets, client_targets}) {
    for (Target& target : group()) names.push_back(targets.emplace_back(std::move(target)).name);
  }
  uint64_t seed = 1;
  unsigned scale = 1;
  std::string only;
  std::string replay;
  Flags flags("tactus-fuzz", "Feeds Tactus's decoders damaged input.");
  flags.option("--seed", seed, "For the mutations");
  flags.option("--scale", scale, "How many times the tests' number of inputs", 1);
  flags.choice("--target", only, names, "Only this decoder");
  flags.option("--replay", replay, "Feed the target this input alone").value_name("FILE");
  if (const std::optional<int> status = flags.parse(argc, argv)) return *status;
  if (!replay.empty() && only.empty()) return flags.usage_error("--replay needs --target");

  set_log_level(LogLevel::kError);
  for (const Target& target : targets) {
    if (!only.empty() && target.name != only) continue;
    if (!replay.empty()) {
      std::ifstream file(replay, std::ios::binary);
      if (!file) return flags.failure({ErrorCode::kIo, "cannot read " + replay});
      fmt::print("{}\n", feed(target, (std::ostringstream() << file.rdbuf()).str()) ? "accepted"
                                                                                    : "refused");
      continue;
    }
    finding_path = fmt::format("fuzz-{}.bin", target.name);
    finding_note =
        fmt::format("repeat it with --target {} --replay {}\n", target.name, finding_path);
    for (const int signal : {SIGABRT, SIGALRM, SIGBUS, SIGFPE, SIGILL, SIGSEGV}) {
      std::signal(signal, save_finding);
    }
    fuzz(target, seed, uint64_t{target.runs} * scale);
  }
  return kExitDone;
}

}  // namespace

GuardedMemory::GuardedMemory(size_t pages)
    : size_(pages * kPageBytes),
      begin_(static_cast<char*>(mmap(nullptr, size_ + kPageBytes, PROT_READ | PROT_WRITE,
                                     MAP_PRIVATE | MAP_ANONYMOUS, -1, 0))) {
  expect(begin_ != MAP_FAILED && mprotect(begin_ + size_, kPageBytes, PROT_NONE) == 0,
         "memory can be mapped");
}

GuardedMemory::~GuardedMemory() { munmap(begin_, size_ + kPageBytes); }

std::string_view GuardedMemory::hold(std::string_view bytes) const {
  char* const start = begin_ + size_ - bytes.size();
  write_raw(start, bytes);
  return {start, bytes.size()};
}

}  // namespace tactus::fuzz

int main(int argc, char** argv) { return tactus::fuzz::fuzz_main(argc, argv); }
