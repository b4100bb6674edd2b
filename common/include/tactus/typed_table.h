// Tables with typed keys and rows. `txn` is a procedure's Context or a client's Transaction.
//
//   constexpr TypedTable<uint32_t, int64_t> kAccounts("accounts");
//   constexpr TypedTable<std::tuple<uint16_t, uint32_t>, Stock> kStock("stock");
//
//   kAccounts.put(txn, 7, kAccounts.get(txn, 7).value_or(0) + 1);
//   kStock.update(txn, {warehouse, item}, &Stock::quantity, 90);
//
// Keys are encoded as in tactus/key.h and rows as in tactus/typed_value.h. A stored key or row that
// is not of the table's type throws a Failure with ErrorCode::kInvalidArgument.
#pragma once

#include <algorithm>
#include <array>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <type_traits>

#include "tactus/failure.h"
#include "tactus/key.h"
#include "tactus/table.h"
#include "tactus/typed_value.h"

namespace tactus {

template <typename KeyType, typename Row>
class TypedTable {
  static_assert(!std::is_same_v<Row, std::string_view>, "a row owns its bytes: use std::string");

 public:
  constexpr explicit TypedTable(Table table) : table_(table) {}

  constexpr const Table& table() const { return table_; }
  static Key key(const KeyType& key) { return Key(key); }

  // decode() and decode_key() convert the results of an untyped get_many() or scan().
  Row decode(std::string_view value) const {
    std::optional<Row> row = Codec<Row>::decode(value);
    if (!row) fail("value", value.size());
    return *std::move(row);
  }
  DecodedKey<KeyType> decode_key(std::string_view bytes) const {
    KeyReader reader(bytes);
    DecodedKey<KeyType> key = reader.read<KeyType>();
    if (!reader.ok() || !reader.rest().empty()) fail("key", bytes.size());
    return key;
  }

  std::optional<Row> get(auto& txn, const KeyType& key) const {
    const auto value = txn.get(table_, Key(key));
    if (!value) return std::nullopt;
    return decode(*value);
  }

  // Sets rows[i] for each keys[i], with the cache misses and round trips overlapped.
  void get_many(auto& txn, std::span<const KeyType> keys,
                std::span<std::optional<Row>> rows) const {
    if (rows.size() < keys.size()) {
      throw Failure({ErrorCode::kInvalidArgument, "get_many() needs room for a row for each key"});
    }
    std::array<Key, kBatch> encoded;
    std::array<Lookup, kBatch> lookups;
    for (size_t done = 0; done < keys.size(); done += kBatch) {
      const size_t count = std::min(kBatch, keys.size() - done);
      for (size_t i = 0; i < count; ++i) {
        lookups[i] = {table_, encoded[i].clear().append(keys[done + i]), std::nullopt};
      }
      txn.get_many(std::span(lookups.data(), count));
      for (size_t i = 0; i < count; ++i) {
        rows[done + i].reset();
        if (lookups[i].value) rows[done + i] = decode(*lookups[i].value);
      }
    }
  }

  // Calls `visit(key, row)` for each row of the range, in its order.
  void scan(auto& txn, const Range& range, auto&& visit) const {
    for (const auto& entry : txn.scan(table_, range)) {
      visit(decode_key(entry.key), decode(entry.value));
    }
  }

  void put(auto& txn, const KeyType& key, const Row& row) const {
    txn.put(table_, Key(key), Codec<Row>::encode(row));
  }

  // Does nothing and returns false if the key exists.
  bool insert(auto& txn, const KeyType& key, const Row& row) const {
    return txn.insert(table_, Key(key), Codec<Row>::encode(row));
  }

  void erase(auto& txn, const KeyType& key) const { txn.erase(table_, Key(key)); }

  // Adds at the server, so that concurrent additions do not conflict. Absent counts as 0.
  void add(auto& txn, const KeyType& key, int64_t amount) const
    requires std::is_integral_v<Row>
  {
    txn.add(table_, Key(key), amount);
  }

  // Writes one field, and logs and replicates only that. Returns false if the key is absent.
  template <typename Field, std::same_as<Row> Owner>
    requires Codec<Owner>::kStoresFieldsInPlace
  bool update(auto& txn, const KeyType& key, Field Owner::* field,
              const std::type_identity_t<Field>& value) const {
    Owner layout;
    return txn.update(table_, Key(key), offset_in(layout, field),
                      std::string_view(reinterpret_cast<const char*>(&value), sizeof value));
  }

  // As update(), for the adjacent fields of `row` from `first` to `last`, both included.
  template <typename First, typename Last, std::same_as<Row> Owner>
    requires Codec<Owner>::kStoresFieldsInPlace
  bool update_fields(auto& txn, const KeyType& key, const Row& row, First Owner::* first,
                     Last Owner::* last) const {
    const size_t begin = std::min(offset_in(row, first), offset_in(row, last));
    const size_t end =
        std::max(offset_in(row, first) + sizeof(First), offset_in(row, last) + sizeof(Last));
    return txn.update(table_, Key(key), begin, Codec<Row>::encode(row).substr(begin, end - begin));
  }

 private:
  static constexpr size_t kBatch = 32;

  static size_t offset_in(const Row& row, auto field) {
    return static_cast<size_t>(reinterpret_cast<const char*>(&(row.*field)) -
                               reinterpret_cast<const char*>(&row));
  }

  [[noreturn, gnu::noinline]] void fail(const char* what, size_t bytes) const {
    throw Failure({ErrorCode::kInvalidArgument,
                   "table \"" + std::string(table_.name()) + "\" holds a " + what + " of " +
                       std::to_string(bytes) +
                       " bytes that is not of its declared type; use the type that wrote it"});
  }

  Table table_;
};

}  // namespace tactus
