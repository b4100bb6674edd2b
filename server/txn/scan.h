// Reading ranges, across partitions and the transaction's own writes.
#pragma once

#include <span>

#include "server/txn/transaction.h"
#include "tactus/procedure.h"

namespace tactus {

// Returns the range's rows, with the transaction's own writes merged in. Unless it reads a
// snapshot, it records what it has covered for validation. The range must hold no pending addition.
std::span<const Entry> scan(Txn& txn, const ResolvedTable& table, const Range& range);

// As scan(), but ends after the row that brings it to `page_bytes`, counted as a Ration counts. At
// a snapshot it takes a few times that much memory, however many partitions there are.
std::span<const Entry> scan_page(Txn& txn, const ResolvedTable& table, const Range& range,
                                 size_t page_bytes);

// Covers the whole range at its primaries without copying it, and returns the newest version there.
Version newest_version_in(Txn& txn, const ResolvedTable& table, const Range& range);

inline bool contains(const Range& range, std::string_view key) {
  return range.from <= key && (range.to.empty() || key < range.to);
}

}  // namespace tactus
