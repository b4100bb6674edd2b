// What a table's definition may be, on a node and in a sandbox.
#pragma once

#include <string_view>

#include "tactus/result.h"
#include "tactus/table.h"

namespace tactus {

// Checks a new table's name and options.
Result<void> check_table(std::string_view name, const TableOptions& options);

}  // namespace tactus
