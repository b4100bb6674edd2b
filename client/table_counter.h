// Counts the rows of every table, for Client::table_stats().
#pragma once

#include <functional>
#include <vector>

#include "client/interactive/caller.h"
#include "common/clock.h"
#include "tactus/client.h"

namespace tactus {

// Has each partition's primary count a page at a time. It takes a new snapshot every so often, so
// that however large the tables are, the nodes keep few old rows for it and it never gets too_old.
// It gives up when nothing has been counted for `timeout`.
Result<std::vector<TableStats>> count_tables(Caller& caller,
                                             const std::function<Result<ClusterStatus>()>& status,
                                             Duration timeout);

}  // namespace tactus
