// The tables that a worker has looked up since the catalogue last changed.
#pragma once

#include <array>
#include <string>
#include <vector>

#include "server/catalogue/catalogue.h"

namespace tactus {

// Belongs to one worker in one view. `head` is always the stamp of the catalogue's head row.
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

  // The name of a cached table, or else empty. It searches the whole cache.
  std::string_view name_of(TableId table) const;

  // The head row on this node, once found, which saves every transaction a search for it.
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
