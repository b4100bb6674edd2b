// Reading ranges, across partitions and the transaction's own writes.
#pragma once

#include <span>

#include "server/txn/transaction.h"
#include "tactus/procedure.h"

namespace tactus {

struct ResolvedTable {
  TableId id{};
  TableOptions options;
};

// Records what it covers for validation, unless it reads a snapshot. The transaction has no pending
// addition in the range.
std::span<const Entry> scan(Txn& txn, const ResolvedTable& table, const Range& range);

// Covers the whole range at its primaries without copying it, and returns the newest version there.
Version survey(Txn& txn, const ResolvedTable& table, const Range& range);

inline bool contains(const Range& range, std::string_view key) {
  return range.from <= key && (range.to.empty() || key < range.to);
}

void ask_scan(Round& round, NodeId owner, const Query& query, const Range& range);

}  // namespace tactus
