#include "server/txn/footprint.h"

#include <algorithm>
#include <tuple>

#include "common/routing.h"

namespace tactus {
namespace {

// The rows of a footprint and their keys, before it is made.
struct Tally {
  size_t rows = 0;
  size_t key_bytes = 0;

  void add(std::string_view key) {
    ++rows;
    key_bytes += key.size();
  }

  // Sorting takes half as much again as the list.
  size_t bytes_to_list() const { return rows * sizeof(FootprintRow) * 3 / 2 + key_bytes; }

  // Each row needs an access, a lock and their places in lists.
  size_t bytes_to_lock() const { return rows * 2 * (sizeof(Access) + sizeof(RowLock)) + key_bytes; }
};

void for_each_scanned(const Txn& txn, const auto& visit) {
  for (const RangeRead& range : txn.ranges) {
    if (range.partition == kEverywhere) continue;
    for (Reader rows(range.rows); !rows.empty(); rows.sized()) visit(range, rows.sized());
  }
}

}  // namespace

// Rows that every node has are left out unless they are written. Every transaction reads the
// catalogue's head, so a lock on it would stop them all.
Footprint footprint_of(Txn& txn, const std::function<bool(const Access&)>& also) {
  Tally accessed;
  Tally scanned;
  for (const Access* each : txn.accesses) accessed.add(each->key.bytes);
  for_each_scanned(txn, [&](const RangeRead&, std::string_view key) { scanned.add(key); });
  const bool with_scanned = txn.try_keep_for_retry(
      accessed.bytes_to_list() + scanned.bytes_to_list(), scanned.bytes_to_lock());
  if (!with_scanned && !txn.try_keep_for_retry(accessed.bytes_to_list(), 0)) return {};

  Footprint used;
  used.reserve(accessed.rows + (with_scanned ? scanned.rows : 0));
  for (const Access* each : txn.accesses) {
    const bool written = each->written() || each->intends_write;
    const bool needed = !each->locks.empty() || (each->read && each->seen.present());
    if (written || (needed && each->partition != kEverywhere) || (also && also(*each))) {
      used.push_back({each->table, each->partition, std::string(each->key.bytes), written});
    }
  }
  if (with_scanned) {
    for_each_scanned(txn, [&](const RangeRead& range, std::string_view key) {
      used.push_back({range.table, range.partition, std::string(key)});
    });
  }
  const auto name = [](const FootprintRow& row) {
    return std::tie(row.partition, row.table, row.key);
  };
  // The sort is stable, so of a row's entries the one that says whether it was written is kept.
  std::ranges::stable_sort(used, {}, name);
  used.erase(std::ranges::unique(used, {}, name).begin(), used.end());
  return used;
}

Access& access_to(Txn& txn, const FootprintRow& row) {
  return txn.access(row.table, row.partition, {row.key, hash_key(row.key)});
}

}  // namespace tactus
