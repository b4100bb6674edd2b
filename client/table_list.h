// The catalogue as tactus.list_tables returns it.
#pragma once

#include <vector>

#include "client/interactive/caller.h"
#include "common/log.h"
#include "tactus/snapshot.h"

namespace tactus {

inline Result<std::vector<TableInfo>> tables_in(const Reply& reply) {
  TACTUS_TRY_ASSIGN(const auto list, decode_result<wire::TableList>(wire::kListTables, reply));
  std::vector<TableInfo> tables;
  tables.reserve(list.tables.size());
  for (const wire::TableDefinition& table : list.tables) {
    tables.push_back({std::string(table.name), table.options});
  }
  return tables;
}

inline Error no_such_table(std::string_view name) {
  return {ErrorCode::kNotFound, fmt::format("there is no table {}; create it first", quote(name))};
}

}  // namespace tactus
