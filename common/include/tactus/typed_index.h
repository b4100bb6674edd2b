// A typed table whose secondary indexes change in the same transaction as its rows.
//
//   constexpr SecondaryIndex<uint32_t, Item> kByShelf{
//       "items_by_shelf", [](const uint32_t& /*id*/, const Item& item) { return Key(item.shelf);
//       }};
//   constexpr IndexedTable kItems("items", kByShelf);
//
//   kItems.put(txn, 7, item);
//   kItems.find(txn, kByShelf, KeyRange::prefix(shelf), [](uint32_t id, const Item& item) {...});
#pragma once

#include <algorithm>
#include <array>
#include <optional>
#include <span>
#include <type_traits>

#include "tactus/typed_table.h"

namespace tactus {

// An ordinary B+tree table, which the application creates. For each row it maps the indexed parts,
// followed by the row's key, to the row's key; so several rows may have equal indexed parts.
template <typename KeyType, typename Row>
struct SecondaryIndex {
  Table table;
  Key (*parts_of)(const KeyType& key, const Row& row);
};

// The indexes stay in step only if every write to the table goes through this class.
template <typename KeyType, typename Row, size_t kIndexes = 1>
class IndexedTable {
 public:
  using Index = SecondaryIndex<KeyType, Row>;

  template <typename... More>
  constexpr IndexedTable(Table table, const Index& first, const More&... more)
      : rows_(table), indexes_{first, more...} {
    static_assert(1 + sizeof...(More) == kIndexes);
  }

  // The underlying table. Use it for reads by key, and for updates of fields that no index uses.
  constexpr const TypedTable<KeyType, Row>& rows() const { return rows_; }

  std::optional<Row> get(auto& txn, const KeyType& key) const { return rows_.get(txn, key); }

  void put(auto& txn, const KeyType& key, const Row& row) const {
    const std::optional<Row> before = rows_.get(txn, key);
    reindex(txn, key, before ? &*before : nullptr, &row);
    rows_.put(txn, key, row);
  }

  // Does nothing and returns false if the key exists.
  bool insert(auto& txn, const KeyType& key, const Row& row) const {
    if (!rows_.insert(txn, key, row)) return false;
    reindex(txn, key, nullptr, &row);
    return true;
  }

  // Returns false if the key is absent.
  bool erase(auto& txn, const KeyType& key) const {
    const std::optional<Row> before = rows_.get(txn, key);
    if (!before) return false;
    reindex(txn, key, &*before, nullptr);
    rows_.erase(txn, key);
    return true;
  }

  // Calls `visit(key, row)`, in the index's order, for the rows whose indexed parts are in `range`.
  void find(auto& txn, const Index& index, const Range& range, auto&& visit) const {
    const auto entries = txn.scan(index.table, range);
    std::array<Lookup, kBatch> lookups;
    for (size_t done = 0; done < entries.size(); done += kBatch) {
      const std::span batch(lookups.data(), std::min(kBatch, entries.size() - done));
      for (size_t i = 0; i < batch.size(); ++i) {
        batch[i] = {rows_.table(), entries[done + i].value, std::nullopt};
      }
      txn.get_many(batch);
      for (const Lookup& found : batch) {
        // At read committed, a row may have gone since its entry was read.
        if (found.value) visit(rows_.decode_key(found.key), rows_.decode(*found.value));
      }
    }
  }

 private:
  static constexpr size_t kBatch = 32;

  void reindex(auto& txn, const KeyType& key, const Row* before, const Row* after) const {
    const Key primary(key);
    for (const Index& index : indexes_) {
      const Key old_entry = before ? Key(index.parts_of(key, *before), primary) : Key();
      const Key new_entry = after ? Key(index.parts_of(key, *after), primary) : Key();
      if (before && after && old_entry == new_entry) continue;
      if (before) txn.erase(index.table, old_entry);
      if (after) txn.put(index.table, new_entry, primary);
    }
  }

  TypedTable<KeyType, Row> rows_;
  std::array<Index, kIndexes> indexes_;
};

template <typename KeyType, typename Row, typename... More>
IndexedTable(Table, const SecondaryIndex<KeyType, Row>&, const More&...)
    -> IndexedTable<KeyType, Row, 1 + sizeof...(More)>;

}  // namespace tactus
