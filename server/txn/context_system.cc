// The part of ProcedureContext that deals with the catalogue and serves built-in procedures.
#include "common/routing.h"
#include "server/procedure/input_check.h"
#include "server/procedure/table_check.h"
#include "server/txn/context.h"
#include "server/txn/fetch.h"

namespace tactus {
namespace {

constexpr size_t kWalkRows = 256;
constexpr size_t kMaxWalkBatches = 256;
constexpr uint32_t kMaxSerial = (uint32_t{1} << 31) - 1;

using Kind = Change::Kind;

}  // namespace

ResolvedTable ProcedureContext::look_up(const Table& table) {
  if (head_ == nullptr) {
    Access& head = catalogue_head(txn_);
    if (!head.fetched && !head.written())
      fetch_again(txn_, head, catalogue_.head_place(), txn_.mode.snapshot);
    value_of(head);
    head_ = &head;
    return resolve(table);
  }
  txn_.leave_region();
  const bool possible = !table.name().empty() && table.name().size() <= kMaxNameBytes;
  Access* const row = possible ? &catalogue_row(table.name()) : nullptr;
  const auto value = possible ? value_of(*row) : std::nullopt;
  if (!value) stop(input::unknown_table(table.name()));
  const ResolvedTable info = decode_table(*value);
  // A change of the catalogue installs its rows one by one. The row belongs with the head only if
  // it was not locked, is no newer, and was read while the head was unchanged.
  const RowState head = txn_.site.owner.check(txn_.query(kCatalogueTable, kEverywhere), head_->key);
  const RowState again = txn_.site.owner.check(txn_.query(kCatalogueTable, kEverywhere), row->key);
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
  write(row, change);
  write_value(catalogue_head(txn_), encode_serial(serial));
}

Result<void> ProcedureContext::create_table(std::string_view name, const TableOptions& options) {
  txn_.leave_region();
  require(Privilege::kAdmin, "creating a table");
  TACTUS_TRY(check_table(name, options));
  const uint32_t serial = decode_serial(value_of(catalogue_head(txn_)));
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
  txn_.leave_region();
  require(Privilege::kAdmin, "dropping a table");
  const uint32_t serial = decode_serial(value_of(catalogue_head(txn_)));
  if (name.empty() || name.size() > kMaxNameBytes || !value_of(catalogue_row(name))) {
    return input::unknown_table(name);
  }
  change_catalogue(catalogue_row(name), {Kind::kErase}, serial);
  return {};
}

std::vector<TableDescription> ProcedureContext::tables() {
  txn_.leave_region();
  const ResolvedTable catalogue{kCatalogueTable, {IndexKind::kBtree, Partitioning::kEverywhere}};
  std::vector<TableDescription> all;
  for (const Entry& row : tactus::scan(txn_, catalogue, {})) {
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
    txn_.blame = {ConflictCause::kReadChanged, &access};
    return false;
  }
  access.unchanged_since = snapshot;  // Also against an insert and a delete before it is locked.
  return true;
}

bool ProcedureContext::unchanged_since(const Table& table, const Range& range, Epoch snapshot) {
  return epoch_of(survey(txn_, resolve_ordered(table, range), {range.from, range.to})) <= snapshot;
}

WalkPage ProcedureContext::walk(const Table& table, PartitionId partition, std::string_view resume,
                                size_t max_bytes) {
  const Site& site = txn_.site;
  if (txn_.mode.snapshot == kLatest) stop(ErrorCode::kInvalidArgument, "a walk needs a snapshot");
  if (!site.layout.has(partition) || !is_complete(site.layout[partition].role)) {
    stop(ErrorCode::kUnavailable, "node {} has no complete copy of partition {}",
         raw(site.layout.self()), raw(partition));
  }
  Reader place(resume);
  auto cursor = resume.empty() ? WalkCursor() : WalkCursor::decode(place.sized());
  if (!cursor) stop(ErrorCode::kInvalidArgument, "{} is no place in a walk", quote(resume));
  IndexCache::Entry& entry = site.writer.indexes().get(resolve(table).id, partition);
  RowReader reader(site.writer.arena(), site.history);
  std::vector<Entry> rows;
  size_t bytes = 0;
  Buffer left_over;  // The keys that the cursor has passed, and that the page has no room for.
  const auto take = [&](RowRef ref) {
    const bool full = !rows.empty() && bytes >= max_bytes;
    const auto row =
        reader.read(ref, full ? RowParts::kKey : RowParts::kKeyAndValue, txn_.mode.snapshot);
    if (!row || !row->stamp.present()) return;
    if (full) return left_over.put_sized(row->key);
    rows.push_back({txn_.copy(row->key), txn_.copy(row->value)});
    bytes += row->key.size() + row->value.size() + sizeof(Entry);
  };
  while (!place.empty()) {
    const std::string_view key = place.sized();
    if (const RowRef ref = entry.index->find({key, hash_key(key)}, entry.hint)) take(ref);
  }
  std::array<RowRef, kWalkRows> found;
  for (size_t batch = 0;
       !cursor->done && (rows.empty() || bytes < max_bytes) && batch < kMaxWalkBatches; ++batch) {
    for (const RowRef ref : std::span(found).first(entry.index->walk(*cursor, found))) take(ref);
    take_breath();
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
