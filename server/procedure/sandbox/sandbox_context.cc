#include "server/procedure/sandbox/sandbox_context.h"

#include <algorithm>
#include <array>
#include <utility>

#include "common/log.h"
#include "common/wire/builtins.h"
#include "tactus/typed_value.h"

namespace tactus {
namespace {

using enum ErrorCode;

Error too_large(std::string_view what, size_t bytes, size_t limit) {
  return {kTooLarge, fmt::format("{} has {} bytes; the limit is {}", what, bytes, limit)};
}

}  // namespace

Result<const Routine*> find_in_sandbox(const Library& library, std::string_view name) {
  const Routine* const routine = library.find(name);
  if (routine == nullptr) {
    return Error{kNotFound, fmt::format("there is no procedure {}", quote(name))};
  }
  constexpr std::array kPlain{wire::kGet, wire::kPut, wire::kAdd, wire::kDelete};
  if (name.starts_with(wire::kBuiltinPrefix) && std::ranges::find(kPlain, name) == kPlain.end()) {
    return Error{kNotFound, fmt::format("{} needs a node; in a sandbox use create_table() or "
                                        "transact()",
                                        quote(name))};
  }
  return routine;
}

Result<std::string> SandboxContext::run(const std::function<Outcome()>& body) {
  try {
    const Outcome outcome = guarded(body);
    if (outcome.ok() && !failure_) return std::string(*outcome);
    if (!failure_) failure_ = outcome.error();
  } catch (const Stopped&) {  // NOLINT(bugprone-empty-catch): the failure says why.
  }
  undo_to(0);
  return *failure_;
}

Outcome SandboxContext::guarded(const std::function<Outcome()>& body) {
  try {
    return body();
  } catch (const Stopped&) {
    throw;
  } catch (const std::exception& thrown) {
    return abort(fmt::format("the procedure threw: {}", thrown.what()));
  } catch (...) {
    return abort("the procedure threw something that is not a std::exception");
  }
}

void SandboxContext::stop(Error error) {
  if (!failure_) failure_ = std::move(error);
  throw Stopped{};
}

SandboxTable& SandboxContext::table_named(const Table& table) {
  const auto found = tables_.find(table.name());
  if (found == tables_.end()) {
    stop({kNotFound, fmt::format("there is no table {}", quote(table.name()))});
  }
  return found->second;
}

SandboxTable& SandboxContext::table_for(const Table& table, std::string_view key) {
  if (key.size() > kMaxKeyBytes) stop(too_large("key " + quote(key), key.size(), kMaxKeyBytes));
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
  // A bound may be the least key after the longest one.
  if (const size_t longest = std::max(range.from.size(), range.to.size());
      longest > kMaxKeyBytes + 1) {
    stop({kTooLarge, fmt::format("a scan's bound has {} bytes; the limit for a key is {}", longest,
                                 kMaxKeyBytes)});
  }
  const SandboxTable& scanned = table_named(table);
  if (scanned.options.index != IndexKind::kBtree) {
    stop({kInvalidArgument,
          fmt::format("cannot scan table {}: it is a hash table; create it with a btree index",
                      quote(table.name()))});
  }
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
  if (offset > value->size() || bytes.size() > value->size() - offset) {
    stop({kInvalidArgument,
          fmt::format("cannot update {} bytes at offset {} of key {} in table {}: its value has {}",
                      bytes.size(), offset, quote(key), quote(table.name()), value->size())});
  }
  write(table, key, std::string(*value).replace(offset, bytes.size(), bytes));
  return true;
}

void SandboxContext::erase(const Table& table, std::string_view key) {
  write(table, key, std::nullopt);
}

void SandboxContext::add(const Table& table, std::string_view key, int64_t amount) {
  const std::string_view value = get(table, key).value_or("0");
  check_writable(key);
  const std::optional<int64_t> number = decode_value<int64_t>(value);
  int64_t sum = 0;
  if (!number || __builtin_add_overflow(*number, amount, &sum)) {
    const std::string cause =
        number ? "the sum does not fit 64 bits"
               : fmt::format("its value {} is not a decimal 64-bit integer", quote(value));
    stop({kInvalidArgument, fmt::format("cannot add {} to key {}: {}", amount, quote(key), cause)});
  }
  write(table, key, Decimal(sum));
}

void SandboxContext::check_writable(std::string_view key) {
  if (read_only_) {
    stop({kInvalidArgument, "a read-only transaction cannot write key " + quote(key)});
  }
}

void SandboxContext::write(const Table& table, std::string_view key,
                           std::optional<std::string_view> value) {
  SandboxTable& written = table_for(table, key);
  const size_t bytes = value.value_or("").size();
  if (bytes > kMaxValueBytes) {
    stop(too_large("the value for key " + quote(key), bytes, kMaxValueBytes));
  }
  check_writable(key);
  undo_.push_back(exchange(
      {{&written, std::string(key)}, std::optional<std::string>(value), key.size() + bytes}));
  if (write_bytes_ > kMaxWriteBytes) {
    stop({kTooLarge, fmt::format("the transaction writes more than the limit of {} bytes; split it",
                                 kMaxWriteBytes)});
  }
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
  const Result<const Routine*> routine = find_in_sandbox(library_, procedure);
  if (!routine.ok()) stop(routine.error());
  const ProcedureBody body = (*routine)->body;
  if (body == nullptr) stop({kNotFound, fmt::format("there is no procedure {}", quote(procedure))});
  return nested([&] { return body(*this, args); });
}

Outcome SandboxContext::run_nested(Outcome (*run)(const void*), const void* body) {
  if (depth_ == kMaxNesting) {
    stop({kTooLarge, fmt::format("transactions nest more than {} deep", kMaxNesting)});
  }
  ++depth_;
  const size_t mark = undo_.size();
  Outcome outcome = guarded([&] { return run(body); });
  --depth_;
  if (!outcome.ok()) undo_to(mark);
  return outcome;
}

// A node's memory is not cleared either. Each block is the heap's own, for a sanitizer to watch.
std::span<char> SandboxContext::allocate(size_t size) { return blocks_.emplace_back(size, '\xa5'); }

std::string_view SandboxContext::keep(std::string_view bytes) {
  return {blocks_.emplace_back(bytes.begin(), bytes.end()).data(), bytes.size()};
}

Outcome SandboxContext::commit(std::string_view result) {
  if (result.size() > kMaxResultBytes) {
    stop(too_large("the procedure's result", result.size(), kMaxResultBytes));
  }
  return keep(result);
}

}  // namespace tactus
