// The rows of the catalogue of tables, which is itself a table that every node has.
//
// Each table has a row under its name. The row under the empty key is the head. It holds the next
// table's serial number, and every change of the catalogue rewrites it. A transaction therefore
// depends on the head alone, and workers cache the other rows for as long as it keeps its version.
#pragma once

#include <optional>
#include <set>
#include <string>
#include <string_view>

#include "common/routing.h"
#include "server/catalogue/system_tables.h"

namespace tactus {

struct ResolvedTable {
  TableId id{};
  TableOptions options;
};

inline constexpr ResolvedTable kCatalogue{kCatalogueTable,
                                          {IndexKind::kBtree, Partitioning::kEverywhere}};

inline HashedKey catalogue_head_key() {
  static const HashedKey kHead{{}, hash_key({})};
  return kHead;
}

// The value of a table's row.
std::string encode_table(const ResolvedTable& table);
ResolvedTable decode_table(std::string_view value);

// The value of the head, which is absent until the first table is created.
std::string encode_serial(uint32_t serial);
uint32_t decode_serial(std::optional<std::string_view> value);

// The tables that one state of the catalogue has.
class LiveTables {
 public:
  explicit LiveTables(uint32_t next_serial = 0) : next_serial_(next_serial) {}

  void add(TableId table) { live_.insert(table); }

  // False for a table that was created later.
  bool was_dropped(TableId table) const {
    return !is_system_table(table) && table < make_table_id(next_serial_, IndexKind::kBtree) &&
           !live_.contains(table);
  }

 private:
  uint32_t next_serial_;
  std::set<TableId> live_;
};

}  // namespace tactus
