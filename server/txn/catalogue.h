// The catalogue of tables, which is itself a table that every node has.
//
// Each table has a row under its name. The row under the empty key holds the next table's number,
// and every change of the catalogue rewrites it: so a transaction depends on that one row, and the
// workers cache the others for as long as it keeps its version.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "server/txn/scan.h"

namespace tactus {

std::string encode_table(const ResolvedTable& table);
ResolvedTable decode_table(std::string_view value);

std::string encode_serial(uint32_t serial);
uint32_t decode_serial(std::optional<std::string_view> value);

// The row under the empty key.
Access& catalogue_head(Txn& txn);

// For one worker in one view.
class CatalogueCache {
 public:
  // The table, as of the catalogue with this head; null if that is not cached.
  [[gnu::always_inline]] const ResolvedTable* find(Stamp head, const Table& table) const {
    if (head != head_) return nullptr;
    for (const Known& known : slots_[table.hash() % slots_.size()]) {
      if (equal_short(known.name, table.name())) return &known.info;
    }
    return nullptr;
  }

  // Empty unless it is a user's table that is cached. Slow.
  std::string_view name_of(TableId table) const;

  // Where this node keeps the head.
  RowRef& head_place() { return head_place_; }

  void remember(Stamp head, const Table& table, const ResolvedTable& info);

 private:
  struct Known {
    std::string name;
    ResolvedTable info;
  };
  using Slot = std::vector<Known>;

  Stamp head_;
  RowRef head_place_;
  std::array<Slot, 128> slots_;
};

}  // namespace tactus
