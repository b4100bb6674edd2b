#include "server/catalogue/catalogue_cache.h"

namespace tactus {

std::string_view CatalogueCache::name_of(TableId table) const {
  for (const Slot& slot : slots_) {
    for (const Known& known : slot) {
      if (known.info.id == table) return known.name;
    }
  }
  return {};
}

void CatalogueCache::remember(Stamp head, const Table& table, const ResolvedTable& info) {
  if (head.version() < head_.version() || find(head, table) != nullptr) return;
  if (head != head_) {
    for (Slot& slot : slots_) slot.clear();
    head_ = head;
  }
  slots_[table.hash() % slots_.size()].push_back({std::string(table.name()), info});
}

}  // namespace tactus
