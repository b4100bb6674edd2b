// The part of ProcedureContext that deals with the catalogue and serves built-in procedures.
#include "common/routing.h"
#include "server/node/calls/procedure_context.h"
#include "server/procedure/input_check.h"
#include "server/procedure/table_check.h"
#include "server/txn/fetch.h"
#include "server/txn/ordered_locking.h"

namespace tactus {
namespace {

constexpr size_t kWalkRows = 256;
constexpr size_t kMaxWalkBatches = 256;
constexpr uint32_t kMaxSerial = (uint32_t{1} << 31) - 1;

using Kind = Change::Kind;

}  // namespace

ResolvedTable ProcedureContext::look_up(const Table& table) {
  if (head_ == nullptr) {
    Access& head = txn_.catalogue_head();
    if (!head.fetched && !head.written())
      fetch_remembered(txn_, head, catalogue_.head_place(), txn_.mode.snapshot);
    value_of(head);
    head_ = &head;
    return resolve(table);
  }
  const bool possible = !table.name().empty() && table.name().size() <= kMaxNameBytes;
  Access* const row = possible ? &catalogue_row(table.name()) : nullptr;
  const auto value = possible ? value_of(*row) : std::nullopt;
  if (!value) stop(input::unknown_table(table.name()));
  const ResolvedTable info = decode_table(*value);
  // A change of the catalogue installs its rows one by one. The row belongs with the head only if
  // it was not locked, is no newer, and was read while the head was unchanged.
  const RowState head =
      txn_.worker.rows.check(txn_.query(kCatalogueTable, kEverywhere), head_->key);
  const RowState again = txn_.worker.rows.check(txn_.query(kCatalogueTable, kEverywhere), row->key);
  if (!head_->written() && head.stamp == head_->seen && again.locked == 0 &&
      again.stamp == row->seen && row->seen.version() <= head.stamp.version()) {
    catalogue_.remember(head_->seen, table, info);
  }
  return info;
}

ResolvedTable ProcedureContext::resolve_ordered(const Table& table, const Range& range) {
  count_step();
  input::check_bounds(*this, range);
  const ResolvedTable info = resolve(table);
  input::check_ordered(*this, table, info.options.index);
  return info;
}

Access& ProcedureContext::catalogue_row(std::string_view name) {
  return txn_.access(kCatalogueTable, kEverywhere, {name, hash_key(name)});
}

void ProcedureContext::change_catalogue(Access& row, const Change& change, uint32_t serial) {
  write(row, change.kind, change.value);
  write_value(txn_.catalogue_head(), encode_serial(serial));
  if (const Result<void> locked = try_global_lock(txn_); !locked.ok()) txn_.stop(locked.error());
}

Result<void> ProcedureContext::create_table(std::string_view name, const TableOptions& options) {
  require(Privilege::kAdmin, "creating a table");
  TACTUS_TRY(check_table(name, options));
  const uint32_t serial = decode_serial(value_of(txn_.catalogue_head()));
  Access& row = catalogue_row(name);
  if (value_of(row))
    return Error{ErrorCode::kInvalidArgument, fmt::format("table {} already exists", quote(name))};
  if (serial == kMaxSerial) {
    return Error{ErrorCode::kTooLarge,
                 fmt::format("the cluster has created its limit of {} tables", serial)};
  }
  change_catalogue(
      row, {Kind::kPut, txn_.copy(encode_table({make_table_id(serial, options.index), options}))},
      serial + 1);
  return {};
}

Result<void> ProcedureContext::drop_table(std::string_view name) {
  require(Privilege::kAdmin, "dropping a table");
  const uint32_t serial = decode_serial(value_of(txn_.catalogue_head()));
  if (name.empty() || name.size() > kMaxNameBytes || !value_of(catalogue_row(name))) {
    return input::unknown_table(name);
  }
  change_catalogue(catalogue_row(name), {Kind::kErase}, serial);
  return {};
}

std::vector<TableDescription> ProcedureContext::tables() {
  std::vector<TableDescription> all;
  for (const Entry& row : tactus::scan(txn_, kCatalogue, {})) {
    if (row.key.empty()) continue;
    const ResolvedTable info = decode_table(row.value);
    all.push_back({std::string(row.key), info.id, info.options});
  }
  return all;
}

TableDescription ProcedureContext::describe(const Table& table) {
  const ResolvedTable info = resolve(table);
  return {std::string(table.name()), info.id, info.options};
}

bool ProcedureContext::unchanged_since(const Table& table, std::string_view key, Epoch snapshot) {
  Access& access = access_to(table, key);
  read_latest(access);
  if (access.seen.epoch() > snapshot) {
    txn_.last_conflict = {ConflictCause::kReadChanged, &access};
    return false;
  }
  access.unchanged_since = snapshot;  // If it is written, this is checked again under its lock.
  return true;
}

bool ProcedureContext::unchanged_since(const Table& table, const Range& range, Epoch snapshot) {
  return epoch_of(newest_version_in(txn_, resolve_ordered(table, range), {range.from, range.to})) <=
         snapshot;
}

WalkPage ProcedureContext::walk(const Table& table, PartitionId partition, std::string_view resume,
                                size_t max_bytes) {
  const WorkerContext& worker = txn_.worker;
  if (txn_.mode.snapshot == kLatest) stop(ErrorCode::kInvalidArgument, "a walk needs a snapshot");
  if (!worker.view.has(partition) || !is_complete(worker.view[partition].role)) {
    stop(ErrorCode::kUnavailable, "node {} has no complete copy of partition {}",
         raw(worker.view.self()), raw(partition));
  }
  Reader place(resume);
  auto cursor = resume.empty() ? WalkCursor() : WalkCursor::decode(place.sized());
  if (!cursor) stop(ErrorCode::kInvalidArgument, "{} is no place in a walk", quote(resume));
  IndexCache::Entry entry = worker.writer.indexes().get(resolve(table).id, partition);
  RowReader reader(worker.writer.arena(), worker.versions);
  std::vector<Entry> rows;
  size_t bytes = 0;
  Buffer left_over;  // The keys that the cursor has passed, and that the page has no room for.
  // Returns false if the row has been freed, in which case it may have moved.
  const auto take = [&](RowRef ref) {
    const bool full = !rows.empty() && bytes >= max_bytes;
    const auto row =
        reader.read(ref, full ? RowParts::kKey : RowParts::kKeyAndValue, txn_.mode.snapshot);
    if (!row || !row->stamp.present()) return row.has_value();
    if (full) {
      left_over.put_sized(row->key);
    } else {
      rows.push_back({txn_.copy(row->key), txn_.copy(row->value)});
      bytes += row->key.size() + row->value.size() + sizeof(Entry);
    }
    return true;
  };
  while (!place.empty()) {
    const std::string_view key = place.sized();
    RowRef ref;
    do {
      ref = entry.index->find({key, hash_key(key)}, entry.hint);
    } while (ref && !take(ref));
  }
  std::array<RowRef, kWalkRows> found;
  for (size_t batch = 0;
       !cursor->done && (rows.empty() || bytes < max_bytes) && batch < kMaxWalkBatches; ++batch) {
    const WalkCursor start = *cursor;
    const std::tuple before(rows.size(), bytes, left_over.size());
    if (!std::ranges::all_of(std::span(found).first(entry.index->walk(*cursor, found)), take)) {
      cursor = start;
      rows.resize(std::get<0>(before));
      bytes = std::get<1>(before);
      left_over.advance_to(left_over.data() + std::get<2>(before));
    }
    yield_point();
  }
  const std::span<Entry> page = txn_.allocate_array<Entry>(rows.size());
  std::copy(rows.begin(), rows.end(), page.begin());
  if (cursor->done && left_over.empty()) return {page, {}};
  Buffer next_place;
  next_place.put_sized(cursor->encode());
  next_place.put_raw(left_over.view());
  return {page, txn_.copy(next_place.view())};
}

}  // namespace tactus
