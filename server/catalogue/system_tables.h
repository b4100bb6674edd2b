// The tables that the server keeps for itself.
#pragma once

#include "server/store/store.h"

namespace tactus {

// Writes to these are never refused for lack of memory, so that a full node can still delete and
// drop.
inline constexpr TableId kCatalogueTable = make_table_id(0, IndexKind::kBtree);
inline constexpr TableId kOutcomeTable = make_table_id(1, IndexKind::kHash);

// The serial number of the first table that a user creates.
inline constexpr uint32_t kFirstUserSerial = 2;

constexpr bool is_system_table(TableId table) { return table <= kOutcomeTable; }

}  // namespace tactus
