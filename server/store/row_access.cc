#include "server/store/row_access.h"

#include "tactus/limits.h"

namespace tactus {
namespace {

using row_detail::block_of;
using row_detail::fits_inline;

constexpr auto kRelaxed = std::memory_order_relaxed;

static_assert(sizeof(Row) + kMaxKeyBytes + kMaxInlineValueBytes <= kMaxRowSlotBytes);

// Makes a slot in fresh or released memory look like any other free one. Its stamp of zero is also
// that of a placeholder, so a holder of a stale reference may have latched it, and will let go.
void revive(Allocator& allocator, Row& row) {
  row.incarnation.store(allocator.new_incarnation(), std::memory_order_release);
  for (SpinThenYield waiter;; waiter.wait()) {
    uint64_t zero = 0;
    if (row.wts.compare_exchange_strong(zero, kFreeRowStamp.word())) return;
  }
}

// Whether a new value can reuse the row's block. The size classes must be equal, even if the value
// is smaller, because a block's class is later worked out from the size of its value.
bool fits_present_block(const Row& row, size_t value_size) {
  return value_block_of(row) != Offset{} &&
         value_class(row.value_size.load(kRelaxed)) == value_class(value_size);
}

}  // namespace

Offset value_block_of(const Row& row) {
  const size_t key_size = row.key().size();
  return fits_inline(row, key_size, row.value_size.load(kRelaxed)) ? Offset{}
                                                                   : block_of(row, key_size);
}

Row* make_row(Allocator& allocator, Budget budget, TableId table, std::string_view key,
              size_t value_size, uint64_t lock) {
  TACTUS_CHECK(key.size() <= kMaxRowSlotBytes - sizeof(Row) - kMaxInlineValueBytes);
  const SizeClass size_class = slot_class_for(key.size(), value_size);
  const Offset slot = allocator.allocate(size_class, budget);
  if (slot == Offset{}) return nullptr;

  Row* row = allocator.arena().at<Row>(slot);
  if (row->incarnation.load(kRelaxed) == 0) revive(allocator, *row);
  row->rts.store(0, kRelaxed);
  row->table.store(table, kRelaxed);
  row->image.store(nullptr, kRelaxed);
  row->value_size.store(0, kRelaxed);
  row->key_size.store(static_cast<uint16_t>(key.size()), kRelaxed);
  row->slot_size.store(static_cast<uint16_t>(bytes_of(size_class)), kRelaxed);
  racy_copy(row->bytes(), key.data(), key.size());
  row->wts.store(Stamp().word(), std::memory_order_release);
  row->lock.store(lock, std::memory_order_release);
  return row;
}

void free_row(Allocator& allocator, Row& row) {
  // The incarnation changes first, so that a reader which sees any later store also sees that the
  // row has been freed.
  row.incarnation.store(allocator.new_incarnation(), std::memory_order_release);
  row.lock.store(kFreeRowLock, std::memory_order_release);
  row.wts.store(kFreeRowStamp.word(), std::memory_order_release);
  order_accesses();
  release_value(allocator, value_block_of(row), row.value_size.load(kRelaxed));
  allocator.free(row_class(row.slot_size.load(kRelaxed)), allocator.arena().offset_of(&row));
}

bool copy_key(RowRef ref, std::string& key) {
  key.resize(ref.row->key_size.load(std::memory_order_relaxed));
  racy_copy(key.data(), ref.row->bytes(), key.size());
  order_accesses();
  return ref.current();
}

std::optional<Offset> row_detail::reserve_block(Allocator& allocator, Budget budget, const Row& row,
                                                size_t value_size) {
  if (value_size > kMaxValueBlockBytes) return std::nullopt;
  if (fits_present_block(row, value_size)) return Offset{};
  const Offset block = allocator.allocate(value_class(value_size), budget);
  if (block == Offset{}) return std::nullopt;
  return block;
}

void release_value(Allocator& allocator, Offset reserved, size_t value_size) {
  if (reserved != Offset{}) allocator.free(value_class(value_size), reserved);
}

std::optional<Stamp> latch_row(RowRef ref) {
  for (SpinThenYield waiter;; waiter.wait()) {
    const Stamp stamp = ref.row->stamp();
    if (!ref.current()) return std::nullopt;
    uint64_t word = stamp.word();
    if (stamp.busy() || !ref.row->wts.compare_exchange_strong(word, stamp.made_busy().word())) {
      continue;
    }
    if (ref.current()) return stamp;

    // The row was freed, and the slot's next row happened to have the same stamp. Undo the latch.
    word = stamp.made_busy().word();
    ref.row->wts.compare_exchange_strong(word, stamp.word());
    return std::nullopt;
  }
}

void write_value(Allocator& allocator, Row& row, std::string_view value, Offset reserved) {
  const size_t key_size = row.key().size();
  const size_t old_size = row.value_size.load(kRelaxed);
  Offset spare = value_block_of(row);
  if (fits_inline(row, key_size, value.size())) {
    TACTUS_CHECK(reserved == Offset{});
    racy_copy(row.bytes() + key_size, value.data(), value.size());
  } else {
    if (reserved == Offset{}) {
      TACTUS_CHECK(fits_present_block(row, value.size()));
      std::swap(reserved, spare);
    }
    racy_copy(allocator.arena().at<char>(reserved), value.data(), value.size());
    racy_copy(row.bytes() + key_size, reinterpret_cast<const char*>(&reserved), sizeof reserved);
  }
  row.value_size.store(static_cast<uint32_t>(value.size()), kRelaxed);
  release_value(allocator, spare, old_size);
}

}  // namespace tactus
