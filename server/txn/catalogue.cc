#include "server/txn/catalogue.h"

#include "common/routing.h"

namespace tactus {

std::string encode_table(const ResolvedTable& table) {
  Buffer value;
  value.put_fixed(table.id);
  value.put_fixed(table.options.partitioning);
  value.put_fixed(table.options.prefix_bytes);
  return std::string(value.view());
}

ResolvedTable decode_table(std::string_view value) {
  Reader in(value);
  const auto id = in.fixed<TableId>();
  return {id, {index_kind_of(id), in.fixed<Partitioning>(), in.fixed<uint32_t>()}};
}

std::string encode_serial(uint32_t serial) {
  std::string value(sizeof serial, '\0');
  write_fixed(value.data(), serial);
  return value;
}

uint32_t decode_serial(std::optional<std::string_view> value) {
  return value ? Reader(*value).fixed<uint32_t>() : kFirstUserSerial;
}

Access& catalogue_head(Txn& txn) {
  static const HashedKey kHead{{}, hash_key({})};
  return txn.access(kCatalogueTable, kEverywhere, kHead);
}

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
