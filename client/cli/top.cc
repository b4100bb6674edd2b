#include "client/cli/top.h"

#include <unistd.h>

#include <algorithm>
#include <nlohmann/json.hpp>
#include <thread>

#include "client/cli/output.h"
#include "client/cli/words.h"
#include "common/config/text_file.h"
#include "common/log.h"

namespace tactus::cli {
namespace {

using Reading = std::vector<ProcedureStats>;

constexpr std::string_view kClearScreen = "\x1b[H\x1b[2J";

struct TopRequest {
  Duration interval = std::chrono::seconds(1);
  unsigned count = 0;  // Zero if not given.
};

void sort_by_cpu(Reading& reading) {
  std::ranges::stable_sort(reading, std::greater(), &ProcedureStats::cpu_seconds);
}

std::string json_of(Reading reading) {
  sort_by_cpu(reading);
  nlohmann::ordered_json procedures = nlohmann::ordered_json::array();
  for (const ProcedureStats& stats : reading) {
    procedures.push_back({{"name", is_utf8(stats.name) ? stats.name : printable(stats.name)},
                          {"calls", stats.calls},
                          {"conflicts", stats.conflicts},
                          {"errors", stats.errors},
                          {"cpu_seconds", stats.cpu_seconds},
                          {"elapsed_seconds", stats.elapsed_seconds}});
  }
  return nlohmann::ordered_json{{"ok", true}, {"procedures", procedures}}.dump() + '\n';
}

// The totals fall when a node goes down or restarts, which counts as no growth.
ProcedureStats growth(const Reading& before, const ProcedureStats& now) {
  const auto then = std::ranges::find(before, now.name, &ProcedureStats::name);
  if (then == before.end()) return now;
  const auto less = [](auto total, auto earlier) { return total - std::min(earlier, total); };
  return {now.name,
          less(now.calls, then->calls),
          less(now.errors, then->errors),
          less(now.conflicts, then->conflicts),
          less(now.cpu_seconds, then->cpu_seconds),
          less(now.elapsed_seconds, then->elapsed_seconds)};
}

std::string table_of(const Reading& before, Reading after, Duration between) {
  sort_by_cpu(after);
  std::ranges::stable_sort(after, std::greater(), [&](const ProcedureStats& totals) {
    return growth(before, totals).cpu_seconds;
  });
  constexpr std::string_view kLine = "{:>9} {:>9} {:>11} {:>6} {:>8} {:>12} {:>9} {:>9}  {}\n";
  std::string text = fmt::format(kLine, "CALLS/S", "ERRORS/S", "CONFLICTS/S", "CPU%", "MEAN MS",
                                 "CALLS", "ERRORS", "CPU S", "PROCEDURE");
  const double seconds = std::chrono::duration<double>(between).count();
  const auto rate = [&](uint64_t count) {
    return fmt::format("{:.1f}", static_cast<double>(count) / seconds);
  };
  for (const ProcedureStats& totals : after) {
    const ProcedureStats recent = growth(before, totals);
    const double mean_ms = 1e3 * recent.elapsed_seconds / std::max(1.0, double(recent.calls));
    text += fmt::format(kLine, rate(recent.calls), rate(recent.errors), rate(recent.conflicts),
                        fmt::format("{:.1f}", 100 * recent.cpu_seconds / seconds),
                        recent.calls > 0 ? fmt::format("{:.2f}", mean_ms) : "-", totals.calls,
                        totals.errors, fmt::format("{:.3f}", totals.cpu_seconds),
                        printable(totals.name));
  }
  return text;
}

Result<void> show_tables(Client& client, const TopRequest& request) {
  const bool redraws = request.count == 0 && isatty(STDOUT_FILENO) == 1;
  TACTUS_TRY_ASSIGN(Reading before, client.procedure_stats());
  Instant read_at = host_clock().now();
  for (unsigned shown = 0; redraws || shown < std::max(request.count, 1U); ++shown) {
    std::this_thread::sleep_for(request.interval);
    Result<Reading> after = client.procedure_stats();
    if (!after.ok() && !redraws) return after.error();
    std::string text(redraws ? kClearScreen : shown > 0 ? "\n" : "");
    if (after.ok()) {
      const Instant now = host_clock().now();
      text += table_of(before, *after, now - std::exchange(read_at, now));
      before = std::move(after).value();
    } else {
      text += printable(after.error().message) + '\n';  // It goes on through a failover.
    }
    TACTUS_TRY(write_output(text));
  }
  return {};
}

Result<void> show_json(Client& client, const TopRequest& request) {
  for (unsigned shown = 0; shown < std::max(request.count, 1U); ++shown) {
    if (shown > 0) std::this_thread::sleep_for(request.interval);
    const Result<Reading> reading = client.procedure_stats();
    TACTUS_TRY(write_output(reading.ok() ? json_of(*reading) : as_json(reading.error())));
    TACTUS_TRY(reading);
  }
  return {};
}

}  // namespace

void add_top(Program& program) {
  const Command top = program.flags().subcommand("top", "Show what each procedure costs");
  auto& request = program.make<TopRequest>();
  top.option("--interval", request.interval, "The pause between two readings");
  top.option("--count", request.count, "Stop after this many tables or lines", 1)
      .shown_default("1, or no end on a terminal");
  top.footer("The table has rates and totals. With --json, a line has the totals alone.");
  program.add_json(top);
  program.on_cluster(top, [&](Client& client) {
    const Result<void> shown = (program.json() ? show_json : show_tables)(client, request);
    return shown.ok() ? kExitDone : program.flags().failure(shown.error());
  });
}

}  // namespace tactus::cli
