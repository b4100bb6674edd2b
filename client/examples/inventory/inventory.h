// A warehouse's items, by name, with two secondary indexes.
#pragma once

#include <cstdint>
#include <string>

#include "tactus/typed_index.h"

namespace inventory {

struct Item {
  uint32_t shelf = 0;
  uint32_t count = 0;
};

using Index = tactus::SecondaryIndex<std::string, Item>;

inline constexpr Index kByShelf{
    "inventory_by_shelf",
    [](const std::string& /*name*/, const Item& item) { return tactus::Key(item.shelf); }};
inline constexpr Index kByCount{
    "inventory_by_count",
    [](const std::string& /*name*/, const Item& item) { return tactus::Key(item.count); }};

inline constexpr tactus::IndexedTable kItems("inventory_items", kByShelf, kByCount);

// An index is a table too.
inline constexpr tactus::Table kTables[] = {kItems.rows().table(), kByShelf.table, kByCount.table};

}  // namespace inventory
