#include "tests/interleave/trace.h"

#include <fmt/core.h>
#include <unistd.h>

#include <array>
#include <cstdio>
#include <map>
#include <string_view>
#include <utility>

extern "C" const char __executable_start;  // From the linker.

namespace tactus::interleave {
namespace {

constexpr size_t kMaxPrintedSteps = 300;

using Places = std::map<uintptr_t, std::string>;

// Of the call instruction, which ends just before the return address.
uintptr_t offset_of(const Step& step) {
  return static_cast<const char*>(step.caller) - &__executable_start - 1;
}

// "/path/row.h:37 (discriminator 1)" becomes "row.h:37".
std::string_view short_place(std::string_view line) {
  line.remove_prefix(line.rfind('/') + 1);
  return line.substr(0, line.find_first_of(" \n"));
}

// addr2line prints each offset, and then a line for each function that is inlined there.
void look_up(Places& places) {
  std::string command = fmt::format("addr2line --addresses --inlines -e /proc/{}/exe", getpid());
  for (const auto& [offset, place] : places) command += fmt::format(" {:#x}", offset);
  FILE* const output = popen(command.c_str(), "r");
  if (output == nullptr) return;
  std::string* place = nullptr;
  for (std::array<char, 1024> text; std::fgets(text.data(), text.size(), output) != nullptr;) {
    const std::string_view line = text.data();
    if (line.starts_with("0x")) {
      place = &places[std::stoull(text.data(), nullptr, 16)];
    } else if (place != nullptr && !line.starts_with("/usr/") && !line.starts_with("??")) {
      place->append(place->empty() ? "" : " < ").append(short_place(line));
    }
  }
  pclose(output);
}

std::string describe(const TakenStep& taken) {
  switch (taken.step.kind) {
    case Step::Kind::kLoad:
      return fmt::format("load {:#x}", taken.before);
    case Step::Kind::kStore:
      return fmt::format("store {:#x}", taken.after);
    case Step::Kind::kUpdate:
      return fmt::format("update {:#x} to {:#x}", taken.before, taken.after);
    case Step::Kind::kLock:
      return "lock";
    case Step::Kind::kUnlock:
      return "unlock";
    case Step::Kind::kSpin:
      break;
  }
  return "spin";
}

}  // namespace

void print_trace(const std::vector<TakenStep>& trace) {
  std::vector<TakenStep> shown = trace;
  std::erase_if(shown, [](const TakenStep& taken) { return !taken.conflicts; });
  if (shown.empty()) return;
  if (shown.size() > kMaxPrintedSteps) {
    fmt::print("  the first {} of {} steps:\n", kMaxPrintedSteps, shown.size());
    shown.resize(kMaxPrintedSteps);
  }
  Places places;
  for (const TakenStep& taken : shown) places[offset_of(taken.step)];
  look_up(places);

  std::map<const volatile void*, size_t> names;  // Numbered as they appear, the same in every run.
  size_t running = kMaxThreads;
  for (const TakenStep& taken : shown) {
    if (std::exchange(running, taken.thread) != taken.thread) fmt::print("  thread {}\n", running);
    const size_t name = names.emplace(taken.step.address, names.size()).first->second;
    const uintptr_t offset = offset_of(taken.step);
    fmt::print("    @{:<3} {:<32} {}\n", name, describe(taken),
               places[offset].empty() ? fmt::format("{:#x}", offset) : places[offset]);
  }
}

}  // namespace tactus::interleave
