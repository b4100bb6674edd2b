#include "server/catalogue/catalogue.h"

#include "common/bytes.h"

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

}  // namespace tactus
