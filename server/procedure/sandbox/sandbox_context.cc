#include "server/procedure/sandbox/sandbox_context.h"

#include <algorithm>
#include <array>
#include <utility>

#include "common/log.h"
#include "common/wire/builtins.h"
#include "server/procedure/input_check.h"

namespace tactus {

Result<const Routine*> find_in_sandbox(const ProcedureRegistry& procedures, std::string_view name) {
  const Routine* const routine = procedures.find(name);
  if (routine == nullptr) return input::unknown_procedure(name);
  constexpr std::array kPlain{wire::kGet, wire::kPut, wire::kAdd, wire::kDelete};
  if (name.starts_with(wire::kBuiltinPrefix) && std::ranges::find(kPlain, name) == kPlain.end()) {
    return Error{ErrorCode::kNotFound,
                 fmt::format("{} needs a node; in a sandbox use create_table() or "
                             "transact()",
                             quote(name))};
  }
  return routine;
}

Result<std::string> SandboxContext::run(const std::function<Outcome()>& body) {
  try {
    const Outcome outcome = input::guarded<Stopped>(*this, body);
    if (outcome.ok() && !failure_) return std::string(*outcome);
    if (!failure_) failure_ = outcome.error();
  } catch (const Stopped&) {  // NOLINT(bugprone-empty-catch): the failure says why.
  }
  undo_to(0);
  return *failure_;
}

void SandboxContext::stop(Error error) {
  if (!failure_) failure_ = std::move(error);
  throw Stopped{};
}

SandboxTable& SandboxContext::table_named(const Table& table) {
  const auto found = tables_.find(table.name());
  if (found == tables_.end()) stop(input::unknown_table(table.name()));
  return found->second;
}

SandboxTable& SandboxContext::table_for(const Table& table, std::string_view key) {
  input::check_key(*this, key);
  return table_named(table);
}

std::optional<std::string_view> SandboxContext::get(const Table& table, std::string_view key) {
  const auto& rows = table_for(table, key).rows;
  const auto found = rows.find(key);
  if (found == rows.end()) return std::nullopt;
  return keep(found->second);
}

void SandboxContext::get_many(std::span<Lookup> lookups) {
  for (Lookup& lookup : lookups) lookup.value = get(lookup.table, lookup.key);
}

std::span<const Entry> SandboxContext::scan(const Table& table, const Range& range) {
  input::check_bounds(*this, range);
  const SandboxTable& scanned = table_named(table);
  input::check_ordered(*this, table, scanned.options.index);
  std::vector<Entry>& entries = scans_.emplace_back();
  if (!range.to.empty() && range.to <= range.from) return entries;
  auto low = scanned.rows.lower_bound(range.from);
  auto high = range.to.empty() ? scanned.rows.end() : scanned.rows.lower_bound(range.to);
  while (low != high && entries.size() < range.limit) {
    const auto row = range.reverse ? --high : low++;
    entries.push_back({keep(row->first), keep(row->second)});
  }
  return entries;
}

void SandboxContext::put(const Table& table, std::string_view key, std::string_view value) {
  write(table, key, value);
}

bool SandboxContext::insert(const Table& table, std::string_view key, std::string_view value) {
  if (get(table, key)) return false;
  write(table, key, value);
  return true;
}

bool SandboxContext::update(const Table& table, std::string_view key, size_t offset,
                            std::string_view bytes) {
  const std::optional<std::string_view> value = get(table, key);
  if (!value) return false;
  input::check_update(*this, table, key, offset, bytes.size(), value->size());
  write(table, key, std::string(*value).replace(offset, bytes.size(), bytes));
  return true;
}

void SandboxContext::erase(const Table& table, std::string_view key) {
  write(table, key, std::nullopt);
}

void SandboxContext::add(const Table& table, std::string_view key, int64_t amount) {
  const std::optional<std::string_view> value = get(table, key);
  check_writable(key);
  write(table, key, input::checked_sum(*this, key, value, amount).view());
}

void SandboxContext::check_writable(std::string_view key) {
  if (read_only_) stop(input::write_when_read_only(key));
}

void SandboxContext::write(const Table& table, std::string_view key,
                           std::optional<std::string_view> value) {
  SandboxTable& written = table_for(table, key);
  const size_t bytes = value.value_or("").size();
  input::check_value(*this, key, value.value_or(""));
  check_writable(key);
  undo_.push_back(exchange(
      {{&written, std::string(key)}, std::optional<std::string>(value), key.size() + bytes}));
  if (write_bytes_ > kMaxWriteBytes) stop(input::too_many_writes());
}

// Gives the row this value and charge, and returns those that it had.
SandboxContext::Undo SandboxContext::exchange(Undo next) {
  auto& [table, key] = next.row;
  Undo last{next.row, std::nullopt, std::exchange(charges_[next.row], next.charge)};
  write_bytes_ += next.charge - last.charge;
  if (auto row = table->rows.extract(key)) last.value = std::move(row.mapped());
  if (next.value) table->rows.emplace(std::move(key), *std::move(next.value));
  return last;
}

void SandboxContext::undo_to(size_t mark) {
  for (; undo_.size() > mark; undo_.pop_back()) exchange(std::move(undo_.back()));
}

Outcome SandboxContext::call(std::string_view procedure, Args args) {
  const Result<const Routine*> routine = find_in_sandbox(procedures_, procedure);
  if (!routine.ok()) stop(routine.error());
  const ProcedureBody body = (*routine)->body;
  if (body == nullptr) stop(input::unknown_procedure(procedure));
  return nested([&] { return body(*this, args); });
}

Outcome SandboxContext::run_nested(Outcome (*run)(const void*), const void* body) {
  input::check_nesting(*this, depth_);
  ++depth_;
  const size_t mark = undo_.size();
  Outcome outcome = input::guarded<Stopped>(*this, [&] { return run(body); });
  --depth_;
  if (!outcome.ok()) undo_to(mark);
  return outcome;
}

// The block is filled with junk, because a node does not clear this memory either. Each block is a
// separate heap allocation, so that a sanitizer can catch overruns.
std::span<char> SandboxContext::allocate(size_t size) { return blocks_.emplace_back(size, '\xa5'); }

std::string_view SandboxContext::keep(std::string_view bytes) {
  return {blocks_.emplace_back(bytes.begin(), bytes.end()).data(), bytes.size()};
}

Outcome SandboxContext::commit(std::string_view result) {
  input::check_result(*this, result);
  return keep(result);
}

}  // namespace tactus
