// Finding rows on other nodes: with one-sided READs where possible, and otherwise by asking.
#pragma once

#include <span>

#include "server/txn/transaction.h"

namespace tactus {

// Fetches at most kFetchBatch remote rows, as of `snapshot`, with their round trips shared.
void fetch_from_primaries(Txn& txn, std::span<Access* const> accesses, Epoch snapshot);

// Tries to learn where the primaries keep those of the rows that are remote, without using their
// CPUs. A row that is found gets an offset in Access::row.
void locate(Txn& txn, std::span<Access* const> accesses);

// Records what a row's primary has said of it, and copies the value. The second form decodes the
// reply to a kFetchRequest.
void take_fetched(Txn& txn, Access& access, const RowState& state, std::string_view value);
void take_fetched(Txn& txn, Access& access, Reader& reply);

}  // namespace tactus
