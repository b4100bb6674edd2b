// One exercise of the typed helpers, which runs both as a procedure and in a client.
#pragma once

#include <string>
#include <tuple>

#include "tactus/typed_index.h"

namespace tactus::inventory {

struct Item {
  uint32_t shelf;
  int32_t count;
  int64_t price;
};

using ItemKey = std::tuple<uint16_t, std::string_view>;

inline constexpr SecondaryIndex<ItemKey, Item> kByShelf{
    "items_by_shelf", [](const ItemKey& /*key*/, const Item& item) { return Key(item.shelf); }};
inline constexpr IndexedTable kItems("items", kByShelf);
inline constexpr TypedTable<uint16_t, int64_t> kVisits("visits");

inline constexpr std::string_view kExpectedReport = "nut:1:5@7 pin:1:9@3 bolt:2:10@1 2 visits";

// Stocks a store that is empty, and lists it by shelf.
std::string exercise(auto& txn, uint16_t store) {
  kItems.put(txn, {store, "bolt"}, {1, 10, 1});
  kItems.insert(txn, {store, "nut"}, {1, 20, 2});
  kItems.insert(txn, {store, "nut"}, {3, 99, 99});
  kItems.put(txn, {store, "pin"}, {1, 30, 3});
  kItems.put(txn, {store, "rivet"}, {1, 40, 4});
  kItems.put(txn, {store, "bolt"}, {2, 10, 1});
  kItems.erase(txn, {store, "rivet"});
  kItems.rows().update(txn, {store, "pin"}, &Item::count, 9);
  kItems.rows().update_fields(txn, {store, "nut"}, {0, 5, 7}, &Item::count, &Item::price);
  kVisits.add(txn, store, 2);

  std::string report;
  kItems.find(txn, kByShelf, KeyRange(), [&](const auto& key, const Item& item) {
    if (std::get<0>(key) != store) return;
    report += std::get<1>(key) + ":" + std::to_string(item.shelf) + ":" +
              std::to_string(item.count) + "@" + std::to_string(item.price) + " ";
  });
  const uint16_t stores[] = {store, 999};
  std::optional<int64_t> visits[2];
  kVisits.get_many(txn, stores, visits);
  return report + std::to_string(visits[0].value_or(-1) + visits[1].value_or(0)) + " visits";
}

}  // namespace tactus::inventory
