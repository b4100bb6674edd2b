#include "server/node/calls/telemetry.h"

#include <algorithm>
#include <map>

#include "server/catalogue/catalogue_cache.h"
#include "server/procedure/procedure_registry.h"
#include "server/txn/transaction.h"

namespace tactus {
namespace {

// A key that has more than one in this many of a worker's conflicts is sure to be reported.
constexpr size_t kKeysWatched = 64;

}  // namespace

Measures& Measures::operator+=(const Measures& more) {
  for (size_t i = 0; i < conflicts.size(); ++i) conflicts[i] += more.conflicts[i];
  for (size_t i = 0; i < errors.size(); ++i) errors[i] += more.errors[i];
  refusals += more.refusals;
  procedures += more.procedures;
  call_times += more.call_times;
  epoch_times += more.epoch_times;
  sync_times += more.sync_times;
  waiting_since = std::min(waiting_since, more.waiting_since);
  return *this;
}

void Telemetry::configure(const ProcedureRegistry& procedures, Duration slow_call) {
  procedures_ = &procedures;
  slow_call_ = slow_call > Duration::zero() ? slow_call : Duration::max();
}

// Calls that arrived together mostly leave together, and are timed as one run.
void Telemetry::note_replies(std::span<Call* const> calls, Instant now) {
  std::unique_lock lock(mutex_);
  Duration longest{};
  for (size_t next = 0; next < calls.size();) {
    const size_t first = next;
    const Instant arrived = calls[first]->arrived;
    const Duration elapsed = now - std::min(arrived, now);
    const double seconds = std::chrono::duration<double>(elapsed).count();
    for (; next < calls.size() && calls[next]->arrived == arrived; ++next)
      count_reply(*calls[next], seconds);
    if (arrived == kNever) continue;
    measures_.call_times.add(elapsed, next - first);
    longest = std::max(longest, elapsed);
  }
  lock.unlock();  // The agent must not wait for the log.
  if (longest > slow_call_) [[unlikely]]
    log_slow_calls(calls, now);
}

void Telemetry::count_reply(Call& call, double seconds) {
  uint32_t conflicts = call.conflicts;
  if (call.error) [[unlikely]] {
    if (call.refusal != Refusal::kNone) {
      ++measures_.refusals;
      return;
    }
    const ErrorCode code = call.error->code;
    if (raw(code) < measures_.errors.size()) ++measures_.errors[raw(code)];  // A plugin chooses it.
    if (call.kind != CallKind::kRun) return;
    // It may have failed before its procedure was looked up.
    if (call.routine == nullptr && procedures_ != nullptr)
      call.routine = procedures_->find(call.procedure);
    ++measures_.procedures[call.routine].errors;
    // The commit of an interactive transaction reports its conflict, and is not run again.
    if (code == ErrorCode::kConflict) conflicts = std::max(conflicts, 1U);
  }
  if (call.kind != CallKind::kRun) return;
  ProcedureTotals& totals = measures_.procedures[call.routine];
  ++totals.calls;
  totals.conflicts += conflicts;
  totals.elapsed_seconds += seconds;
}

void Telemetry::log_slow_calls(std::span<Call* const> calls, Instant now) {
  for (const Call* const call : calls) {
    const Duration elapsed = now - std::min(call->arrived, now);
    if (elapsed > slow_call_ && call->kind == CallKind::kRun && call->refusal == Refusal::kNone)
      slow_calls_.note(*call, elapsed, now);
  }
}

void Telemetry::note_cpu_time(const Routine& routine, Duration time) {
  const std::lock_guard lock(mutex_);
  measures_.procedures[&routine].cpu_time += time;
}

void Telemetry::note_epoch(Duration time) {
  const std::lock_guard lock(mutex_);
  measures_.epoch_times.add(time);
}

void Telemetry::note_sync(Duration time) {
  const std::lock_guard lock(mutex_);
  measures_.sync_times.add(time);
}

void Telemetry::note_conflict(const ConflictReport& conflict, const CatalogueCache& catalogue) {
  const std::lock_guard lock(mutex_);
  ++measures_.conflicts[raw(conflict.cause)];
  count_key(conflict, catalogue);
}

void Telemetry::note_contention(const ConflictReport& conflict, const CatalogueCache& catalogue) {
  const std::lock_guard lock(mutex_);
  count_key(conflict, catalogue);
}

// The frequent-items summary of Misra and Gries: a key for which there is no room cancels one
// conflict of each of the others.
void Telemetry::count_key(const ConflictReport& conflict, const CatalogueCache& catalogue) {
  if (conflict.row == nullptr || is_system_table(conflict.row->table)) return;
  const Access& row = *conflict.row;
  const uint64_t id = row.key.hash + mix(raw(row.table));
  if (const auto known = std::ranges::find(open_window_, id, &ContendedKey::id);
      known != open_window_.end()) {
    ++known->conflicts;
  } else if (open_window_.size() == kKeysWatched) {
    for (ContendedKey& key : open_window_) --key.conflicts;
    std::erase_if(open_window_, [](const ContendedKey& key) { return key.conflicts == 0; });
  } else if (const std::string_view table = catalogue.name_of(row.table); !table.empty()) {
    open_window_.push_back({id, std::string(table),
                            std::string(row.key.bytes.substr(0, ContendedKey::kKeptBytes)),
                            static_cast<uint32_t>(row.key.bytes.size()), 1});
  }
}

Measures Telemetry::measures() const {
  const std::lock_guard lock(mutex_);
  Measures measures = measures_;
  measures.waiting_since = waiting_since_.load(std::memory_order_relaxed);
  return measures;
}

void Telemetry::collect_contended(Instant now, std::vector<ContendedKey>& keys) {
  const std::lock_guard lock(mutex_);
  if (now - window_began_ >= kWindow) {
    last_window_ = std::exchange(open_window_, {});
    window_began_ = now;
  }
  keys.insert(keys.end(), last_window_.begin(), last_window_.end());
  keys.insert(keys.end(), open_window_.begin(), open_window_.end());
}

std::vector<ContendedKey> most_contended(std::vector<ContendedKey> keys, size_t most) {
  std::map<uint64_t, size_t> places;
  std::vector<ContendedKey> summed;
  for (ContendedKey& key : keys) {
    if (const auto [place, fresh] = places.emplace(key.id, summed.size()); fresh) {
      summed.push_back(std::move(key));
    } else {
      summed[place->second].conflicts += key.conflicts;
    }
  }
  std::ranges::stable_sort(summed, std::greater(), &ContendedKey::conflicts);
  summed.resize(std::min(summed.size(), most));
  return summed;
}

}  // namespace tactus
