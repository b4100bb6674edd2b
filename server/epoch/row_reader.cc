#include "server/epoch/row_reader.h"

namespace tactus {

std::optional<RowView> RowReader::read(RowRef ref, RowParts parts, Epoch snapshot) {
  std::optional<RowCopy> copy;
  while ((copy = read_row(arena_, ref, parts, copy_.data(), copy_.capacity())) &&
         copy->size() > copy_.capacity()) {
    copy_.room(copy->size());
  }
  if (!copy) return std::nullopt;
  RowView view{copy->stamp,
               {copy_.data(), copy->key_size},
               {copy_.data() + copy->key_size, copy->value_size}};
  if (view.stamp.epoch() > snapshot) {
    view.stamp = versions_.read_at(*ref.row, *copy, snapshot, older_);
    view.value = older_.view();
  }
  return view;
}

}  // namespace tactus
