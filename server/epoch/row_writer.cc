#include "server/epoch/row_writer.h"

#include <cstdlib>

#include "common/decimal_text.h"
#include "common/log.h"
#include "server/store/compaction.h"

namespace tactus {

RowWriter::RowWriter(Store& store, VersionStore& versions)
    : store_(store),
      arena_(store.arena()),
      versions_(versions),
      allocator_(arena_),
      indexes_(store) {}

RowWriter::Ensured RowWriter::ensure_row(TableId table, PartitionId partition, HashedKey key,
                                         size_t value_size, uint64_t lock, Budget budget) {
  IndexCache::Entry& entry = indexes_.get(table, partition);
  Row* const fresh = make_row(allocator_, budget, table, key.bytes, value_size, lock);
  if (fresh == nullptr) return {entry.index->find(key, entry.hint)};
  const RowRef ref = entry.index->insert(key, *fresh, allocator_, budget, entry.hint);
  if (ref.row == fresh) return {ref, true};
  free_row(allocator_, *fresh);
  return {ref};
}

void RowWriter::write(Row& row, Stamp before, const WriteRecord& record, bool undoable) {
  const Epoch epoch = epoch_of(record.version);
  if (!undoable) {
    row.image.store(nullptr, std::memory_order_relaxed);
  } else if (before.epoch() != epoch) {
    save_image(row, before, record);
  }
  switch (record.kind) {
    case WriteKind::kPut:
      if (before.present() &&
          row.value_size.load(std::memory_order_relaxed) != record.bytes.size()) {
        resize_value(row, record.bytes);
      } else if (!write_inline(row, record.bytes)) {
        replace_value(row, record.bytes);
      }
      break;
    case WriteKind::kErase:
      if (before.present()) misfit_change_ -= static_cast<int64_t>(misfit_bytes(row));
      replace_value(row, {});
      note_tombstone(row, record.partition, epoch);
      break;
    case WriteKind::kPatch:
      TACTUS_CHECK(record.offset + record.bytes.size() <=
                   row.value_size.load(std::memory_order_relaxed));
      patch_value(arena_, row, record.offset, record.bytes);
      break;
    case WriteKind::kAdd: {
      const auto sum = DecimalText::sum(
          before.present() ? std::optional(value_of(arena_, row)) : std::nullopt, record.amount);
      TACTUS_CHECK(sum);  // The transaction took the same sum under the row's lock.
      replace_value(row, sum->view());
      break;
    }
  }
  end_write(row, Stamp(record.version, record.kind != WriteKind::kErase));
}

void RowWriter::restore(const BeforeImage& image) {
  Row& row = *image.row;
  begin_write(row);
  replace_value(row, image.value());
  row.image.store(nullptr, std::memory_order_relaxed);
  end_write(row, image.stamp);
  if (!image.stamp.present()) note_tombstone(row, image.partition, Epoch{});
}

void RowWriter::remove(Row& row, PartitionId partition) {
  indexes_.get(row.table.load(std::memory_order_relaxed), partition).index->erase(row, allocator_);
  free_row(allocator_, row);
}

void RowWriter::save_image(Row& row, Stamp before, const WriteRecord& record) {
  const Epoch epoch = epoch_of(record.version);
  const std::string_view value = before.present() ? value_of(arena_, row) : std::string_view();
  const size_t bytes = BeforeImage::bytes_for(value.size());
  ImageBlock& block = blocks_[raw(epoch) % blocks_.size()];
  if (block.epoch != epoch || block.images->capacity() - block.images->size() < bytes) {
    block = {epoch, &versions_.add_block(epoch, bytes)};
  }
  char* const at = block.images->room(bytes);
  const auto* image = new (at)
      BeforeImage{&row, static_cast<const BeforeImage*>(row.image.load(std::memory_order_relaxed)),
                  before, static_cast<uint32_t>(value.size()), record.partition};
  copy_short(at + sizeof(BeforeImage), value);
  block.images->advance_to(at + bytes);
  row.image.store(image, std::memory_order_release);
}

void RowWriter::replace_value(Row& row, std::string_view value) {
  const auto reserved = reserve_value(allocator_, Budget::kUnlimited, row, value.size());
  if (!reserved) out_of_addresses();
  write_value(allocator_, row, value, *reserved);
}

void RowWriter::resize_value(Row& row, std::string_view value) {
  misfit_change_ -= static_cast<int64_t>(misfit_bytes(row));
  if (!write_inline(row, value)) replace_value(row, value);
  misfit_change_ += static_cast<int64_t>(misfit_bytes(row));
}

void RowWriter::note_tombstone(Row& row, PartitionId partition, Epoch epoch) {
  tombstones_.push({{&row, row.incarnation.load(std::memory_order_relaxed)},
                    partition,
                    row.slot_size.load(std::memory_order_relaxed),
                    epoch});
}

void out_of_addresses() {
  log_error("the data has far outgrown memory_limit; raise memory_limit and restart");
  std::_Exit(EXIT_FAILURE);
}

}  // namespace tactus
