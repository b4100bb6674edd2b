#include "server/node/calls/procedure_context.h"

#include <array>

#include "server/procedure/input_check.h"
#include "server/store/short_hash.h"
#include "server/txn/fetch.h"
#include "server/txn/validation.h"

namespace tactus {
namespace {

constexpr uint64_t kStepsBeforeValidation = uint64_t{1} << 17;
constexpr size_t kLookupBatch = 96;

using Kind = Change::Kind;

Outcome guarded(Context& context, const auto& run) {
  return input::guarded<Stopped, Cancelled>(context, run);
}

bool is_same_text(std::string_view left, std::string_view right) {
  return left.data() == right.data() && left.size() == right.size();
}

}  // namespace

Outcome ProcedureContext::run(const Routine& routine, Args args, bool read_only,
                              Privilege privilege, std::string& reply) {
  begin_run(read_only, privilege, reply);
  try {
    Outcome outcome = guarded(*this, [&] { return routine.body(*this, args); });
    if (!txn_.failure) return outcome;
  } catch (const Stopped&) {  // NOLINT(bugprone-empty-catch): the failure says why.
  }
  return *txn_.failure;
}

void ProcedureContext::declare(const Routine& routine, Args args) {
  reset(/*read_only=*/false);
  try {
    (void)guarded(*this, [&] {
      routine.options.declare(*this, args);
      return Outcome(std::string_view());
    });
  } catch (const Stopped&) {
    if (txn_.lacks_memory()) throw;
    txn_.failure.reset();
  }
}

void ProcedureContext::require(Privilege needed, std::string_view action) {
  if (privilege_ >= needed) return;
  stop(ErrorCode::kPermissionDenied, "{} needs {} credentials, and these are {}", action,
       name_of(needed), name_of(privilege_));
}

void ProcedureContext::yield_point() {
  if (txn_.failure) throw Stopped{};
  txn_.worker.scheduler.yield();
  if (txn_.worker.scheduler.now() > txn_.mode.deadline) {
    stop(ErrorCode::kUnavailable, "the procedure was still running at its deadline");
  }
  // An optimistic run may have read rows that never existed together, and be in an endless loop
  // over them.
  if (steps_ >= shrinkable(txn_.worker.chaos, "procedure.steps_before_validation",
                           kStepsBeforeValidation) &&
      std::has_single_bit(steps_) && !validate_unchanged(txn_, txn_.worker.gate.entered()).ok()) {
    reach(txn_.worker.chaos, "procedure.stopped_by_validation");
    txn_.stop(conflict());
  }
}

[[gnu::always_inline]] inline PartitionId ProcedureContext::partition_for(const TableOptions& table,
                                                                          HashedKey key) {
  const size_t size = table.prefix_bytes;
  if (size == 0 || size > std::min(key.bytes.size(), last_prefix_.bytes.size()))
    return partition_of(table, key.bytes, key.hash, partition_count());
  const std::string_view prefix(key.bytes.data(), size);
  if (size != last_prefix_.size || !same_short(last_prefix_.bytes.data(), prefix)) [[unlikely]] {
    write_raw(last_prefix_.bytes.data(), prefix);
    last_prefix_.size = size;
    last_prefix_.partition = partition_of_prefix(prefix, partition_count());
  }
  return last_prefix_.partition;
}

[[gnu::always_inline]] inline Access& ProcedureContext::access_in(const ResolvedTable& info,
                                                                  std::string_view key) {
  const HashedKey hashed{key, hash_short(key)};
  return txn_.access(info.id, partition_for(info.options, hashed), hashed);
}

Access& ProcedureContext::access_to(const Table& table, std::string_view key) {
  count_step();
  input::check_key(*this, key);
  return access_in(resolve(table), key);
}

std::optional<std::string_view> ProcedureContext::value_of(Access& access) {
  if (access.change.kind == Kind::kPut) return access.change.value;
  if (access.change.kind == Kind::kErase) return std::nullopt;
  if (!access.fetched) fetch(txn_, access, txn_.mode.snapshot);
  if (txn_.mode.snapshot == kLatest) txn_.mark_read(access);
  if (access.change.kind == Kind::kNone) {
    if (!access.seen.present()) return std::nullopt;
    return std::optional<std::string_view>(std::in_place, access.value.data(), access.value.size());
  }
  add_now(access, access.seen.present() ? std::optional(access.value) : std::nullopt,
          access.change.amount);
  return access.change.value;
}

std::optional<std::string_view> ProcedureContext::read_latest(Access& access) {
  if (!access.fetched) fetch(txn_, access, kLatest);
  txn_.mark_read(access);
  return access.seen.present() ? std::optional(access.value) : std::nullopt;
}

std::optional<std::string_view> ProcedureContext::get(const Table& table, std::string_view key) {
  return value_of(access_to(table, key));
}

void ProcedureContext::get_many(std::span<Lookup> lookups) {
  const Table* resolved = nullptr;
  ResolvedTable info;
  const size_t per_batch = shrinkable(txn_.worker.chaos, "procedure.lookup_batch", kLookupBatch);
  for (size_t done = 0; done < lookups.size(); done += per_batch) {
    const std::span<Lookup> batch =
        lookups.subspan(done, std::min(per_batch, lookups.size() - done));
    std::array<Access*, kLookupBatch> accesses;
    std::array<Access*, kLookupBatch> missing;
    size_t count = 0;
    for (size_t i = 0; i < batch.size(); ++i) {
      const Table& table = batch[i].table;
      count_step();
      input::check_key(*this, batch[i].key);
      if (resolved == nullptr || !is_same_text(resolved->name(), table.name())) {
        info = resolve(table);
        resolved = &table;
      }
      Access& access = access_in(info, batch[i].key);
      accesses[i] = &access;
      if (!access.fetched && (!access.written() || access.change.kind == Kind::kAdd))
        missing[count++] = &access;
    }
    fetch(txn_, {missing.data(), count}, txn_.mode.snapshot);
    for (size_t i = 0; i < batch.size(); ++i) {
      Access& access = *accesses[i];
      if (access.written() || txn_.mode.snapshot != kLatest) {
        batch[i].value = value_of(access);
        continue;
      }
      txn_.mark_read(access);
      if (access.seen.present()) {
        batch[i].value.emplace(access.value.data(), access.value.size());
      } else {
        batch[i].value.reset();
      }
    }
  }
}

// A scan needs the sums of the additions in its range.
ResolvedTable ProcedureContext::prepare_scan(const Table& table, const Range& range) {
  const ResolvedTable info = resolve_ordered(table, range);
  for (size_t i = 0; has_additions_ && i < txn_.writes.size(); ++i) {
    Access& write = *txn_.writes[i];
    if (write.change.kind == Kind::kAdd && write.table == info.id &&
        contains(range, write.key.bytes))
      value_of(write);
  }
  return info;
}

std::span<const Entry> ProcedureContext::scan(const Table& table, const Range& range) {
  return tactus::scan(txn_, prepare_scan(table, range), range);
}

RangePage ProcedureContext::scan_page(const Table& table, const Range& range, size_t max_bytes) {
  const std::span<const Entry> rows =
      tactus::scan_page(txn_, prepare_scan(table, range), range, max_bytes);
  size_t bytes = 0;
  for (const Entry& row : rows) bytes += row.key.size() + row.value.size() + Ration::kRowBytes;
  return {rows, bytes >= max_bytes};
}

void ProcedureContext::write(Access& access, Kind kind, std::string_view value, int64_t amount) {
  if (read_only_) {
    require(Privilege::kReadWrite, "writing");
    stop(input::write_when_read_only(access.key.bytes));
  }
  if (txn_.mode.snapshot != kLatest) {
    // The first to commit wins, and the table must still be the one that the snapshot had.
    access.unchanged_since = txn_.mode.snapshot;
    txn_.mark_read(txn_.catalogue_head());
  }
  txn_.change(access, {kind, value, amount});
}

void ProcedureContext::write_value(Access& access, std::string_view value) {
  input::check_value(*this, access.key.bytes, value);
  write(access, Kind::kPut, txn_.copy(value));
}

void ProcedureContext::put(const Table& table, std::string_view key, std::string_view value) {
  write_value(access_to(table, key), value);
}

bool ProcedureContext::insert(const Table& table, std::string_view key, std::string_view value) {
  Access& access = access_to(table, key);
  if (!access.fetched && !access.written() && txn_.mode.speculates &&
      txn_.mode.snapshot == kLatest) {
    // Assume that the key is absent, which saves a search. Taking its lock will show whether it
    // was.
    access.fetched = access.assumed = true;
    access.seen = Stamp();
    access.valid_until = Version{};
  }
  if (access.assumed && !access.written()) {
    access.read = true;
  } else if (value_of(access)) {
    return false;
  }
  write_value(access, value);
  return true;
}

bool ProcedureContext::update(const Table& table, std::string_view key, size_t offset,
                              std::string_view bytes) {
  Access& access = access_to(table, key);
  const auto value = value_of(access);
  if (!value) return false;
  input::check_update(*this, table, key, offset, bytes.size(), value->size());
  char* const updated = txn_.allocate(value->size());
  copy_short(updated, *value);
  copy_short(updated + offset, bytes);
  write(access, Kind::kPut, {updated, value->size()});
  return true;
}

void ProcedureContext::erase(const Table& table, std::string_view key) {
  write(access_to(table, key), Kind::kErase);
}

void ProcedureContext::add(const Table& table, std::string_view key, int64_t amount) {
  Access& access = access_to(table, key);
  if (access.read || access.written() || !txn_.mode.speculates) {
    add_now(access, value_of(access), amount);
    return;
  }
  has_additions_ = true;
  write(access, Kind::kAdd, {}, amount);
}

void ProcedureContext::add_now(Access& access, std::optional<std::string_view> value,
                               int64_t amount) {
  write_value(access, input::checked_sum(*this, access.key.bytes, value, amount).view());
}

Outcome ProcedureContext::call(std::string_view procedure, Args args) {
  const Routine* const routine = procedures_.find(procedure);
  if (routine == nullptr || routine->body == nullptr) stop(input::unknown_procedure(procedure));
  return nested([&] { return routine->body(*this, args); });
}

Outcome ProcedureContext::run_nested(Outcome (*run)(const void*), const void* body) {
  count_step();
  input::check_nesting(*this, depth_);
  ++depth_;
  const size_t mark = txn_.mark();
  Outcome outcome = guarded(*this, [&] { return run(body); });
  --depth_;
  if (outcome.ok()) {
    txn_.keep();
  } else {
    txn_.undo_to(mark);
  }
  return outcome;
}

void ProcedureContext::end_piece() {
  if (const Result<void> ended = protocol_.end_piece(); !ended.ok()) txn_.stop(ended.error());
}

Outcome ProcedureContext::commit(std::string_view result) {
  input::check_result(*this, result);
  if (reply_ == nullptr || depth_ > 1) return txn_.copy(result);

  return std::string_view(std::exchange(reply_, nullptr)->assign(result));
}

}  // namespace tactus
