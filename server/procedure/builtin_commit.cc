// tactus.commit, which commits an interactive transaction. The procedure is itself serializable, so
// what it finds unchanged stays unchanged until its writes take effect. The client's isolation
// level decides which keys and ranges it is asked to validate.
#include <algorithm>
#include <array>

#include "common/log.h"
#include "server/procedure/builtins.h"
#include "server/procedure/system_context.h"

namespace tactus {
namespace {

constexpr size_t kKeysFetchedTogether = 64;

Error conflict_over(std::string_view what, const Table& table, std::string_view happened) {
  return {ErrorCode::kConflict,
          fmt::format("another transaction {} {} of table {}; run this one again", happened, what,
                      quote(table.name()))};
}

Result<void> validate_keys(SystemContext& txn, const Table& table,
                           std::span<const std::string_view> keys, Epoch snapshot) {
  std::array<Lookup, kKeysFetchedTogether> lookups;
  while (!keys.empty()) {
    const size_t count = std::min(keys.size(), lookups.size());
    for (size_t i = 0; i < count; ++i) lookups[i] = {table, keys[i]};
    if (count > 1) txn.get_many({lookups.data(), count});  // Overlaps their round trips.
    for (const std::string_view key : keys.first(count)) {
      if (!txn.unchanged_since(table, key, snapshot)) {
        return conflict_over("key " + quote(key), table, "changed");
      }
    }
    keys = keys.subspan(count);
  }
  return {};
}

Result<void> validate_table(SystemContext& txn, const wire::TableCommit& access, Epoch snapshot) {
  const Table table(access.table);
  if (access.table_id && *access.table_id != raw(txn.describe(table).id)) {
    return conflict_over("the whole", table, "replaced");
  }
  TACTUS_TRY(validate_keys(txn, table, access.unchanged_keys, snapshot));
  for (const Range& range : access.unchanged_ranges) {
    if (!txn.unchanged_since(table, range, snapshot)) {
      const std::string end = range.to.empty() ? "the end" : quote(range.to);
      return conflict_over(fmt::format("the range from {} to {}", quote(range.from), end), table,
                           "changed");
    }
  }
  return {};
}

bool needs_snapshot(const wire::TableCommit& access) {
  return !access.unchanged_keys.empty() || !access.unchanged_ranges.empty();
}

Result<void> validate(SystemContext& txn, const wire::CommitRequest& request) {
  const Epoch snapshot{request.snapshot};
  const bool uses_snapshot = std::ranges::any_of(request.tables, needs_snapshot);
  if (uses_snapshot && snapshot == Epoch{}) {
    return usage_error(wire::kCommit, "a snapshot with its unchanged keys and ranges");
  }
  Result<void> verdict;
  for (const wire::TableCommit& access : request.tables) {
    if (verdict.ok()) verdict = validate_table(txn, access, snapshot);
  }
  // The snapshot is checked after validation: once it has expired, tombstones may be reclaimed, and
  // validation could then have missed a delete.
  if (uses_snapshot && !txn.snapshot_is_kept(snapshot)) {
    return Error{ErrorCode::kTooOld,
                 fmt::format("the snapshot of epoch {} has outlived snapshot_max_age or a change "
                             "of membership; run the transaction again",
                             request.snapshot)};
  }
  return verdict;
}

Result<void> apply(Context& txn, const Table& table, const wire::Write& write) {
  switch (write.kind) {
    case wire::WriteKind::kPut:
      txn.put(table, write.key, write.value);
      return {};
    case wire::WriteKind::kDelete:
      txn.erase(table, write.key);
      return {};
    case wire::WriteKind::kAdd:
      txn.add(table, write.key, write.amount);
      return {};
    case wire::WriteKind::kInsert:
      if (txn.insert(table, write.key, write.value)) return {};
      return conflict_over("key " + quote(write.key), table, "inserted");
    case wire::WriteKind::kUpdate:
      if (txn.update(table, write.key, write.offset, write.value)) return {};
      return conflict_over("key " + quote(write.key), table, "deleted");
  }
  return usage_error(wire::kCommit, "only the kinds of Write in builtins.proto");
}

Outcome commit(Context& txn, Args args) {
  wire::CommitRequest request;
  if (!decode_request(args, request)) return usage_error(wire::kCommit, "a CommitRequest");
  TACTUS_TRY(validate(SystemContext::of(txn), request));
  for (const wire::TableCommit& access : request.tables) {
    const Table table(access.table);
    for (const wire::Write& write : access.writes) TACTUS_TRY(apply(txn, table, write));
  }
  return txn.commit();
}

}  // namespace

void add_commit_builtin(Registry& registry) { registry.add_procedure(wire::kCommit, commit); }

}  // namespace tactus
