#include "server/node/calls/procedure_stats.h"

#include <utility>

#include "common/log.h"
#include "server/node/calls/call.h"
#include "server/procedure/procedure_registry.h"

namespace tactus {
namespace {

using namespace std::chrono_literals;

constexpr Duration kLineGap = 1s;
constexpr Duration kLogWindow = 10s;
constexpr unsigned kLinesPerWindow = 20;

template <typename Entry>
Entry& entry_for(std::vector<Entry>& entries, const Routine* routine) {
  const size_t place = routine != nullptr ? routine->number + 1 : 0;
  if (place >= entries.size()) [[unlikely]]
    entries.resize(place + 1);
  return entries[place];
}

}  // namespace

ProcedureTotals& ProcedureTable::operator[](const Routine* routine) {
  ProcedureTotals& totals = entry_for(totals_, routine);
  totals.routine = routine;
  return totals;
}

ProcedureTable& ProcedureTable::operator+=(const ProcedureTable& more) {
  for (const ProcedureTotals& theirs : more.totals_) {
    ProcedureTotals& ours = (*this)[theirs.routine];
    ours.calls += theirs.calls;
    ours.errors += theirs.errors;
    ours.conflicts += theirs.conflicts;
    ours.cpu_time += theirs.cpu_time;
    ours.elapsed_seconds += theirs.elapsed_seconds;
  }
  return *this;
}

std::vector<ProcedureTotals> ProcedureTable::called() const {
  std::vector<ProcedureTotals> called = totals_;
  std::erase_if(called, [](const ProcedureTotals& totals) { return totals.calls == 0; });
  return called;
}

// The arguments are left out: they are users' data, which a log should not spread.
void SlowCallLog::note(const Call& call, Duration elapsed, Instant now) {
  if (now >= window_ends_) {
    window_ends_ = now + kLogWindow;
    lines_in_window_ = 0;
  }
  Quota& quota = entry_for(quotas_, call.routine);
  if (now < quota.next_line || lines_in_window_ == kLinesPerWindow) {
    ++quota.skipped;
    return;
  }
  quota.next_line = now + kLineGap;
  ++lines_in_window_;
  const uint64_t skipped = std::exchange(quota.skipped, 0);
  log_warning("slow call: {} took {} ms{}, lost {} conflicts and {}{}", quote(call.procedure),
              elapsed / 1ms, call.home ? fmt::format(" in partition {}", raw(*call.home)) : "",
              call.conflicts,
              call.error ? fmt::format("failed with {}", name_of(call.error->code)) : "committed",
              skipped > 0 ? fmt::format("; {} more since its last line", skipped) : "");
}

}  // namespace tactus
