// Making, reading and changing the bytes of rows.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "common/bytes.h"
#include "common/log.h"
#include "server/store/arena.h"
#include "server/store/racy.h"
#include "server/store/row.h"

namespace tactus {

// A new row has room for a value up to this size in its slot.
inline constexpr size_t kMaxInlineValueBytes = 4096;

constexpr SizeClass slot_class_for(size_t key_size, size_t value_size) {
  const bool is_inline = value_size <= kMaxInlineValueBytes;
  return row_class(sizeof(Row) + key_size + std::max(is_inline ? value_size : 0, sizeof(Offset)));
}

// The memory that a new row takes, with its value.
constexpr uint64_t fitted_bytes(size_t key_size, size_t value_size) {
  return bytes_of(slot_class_for(key_size, value_size)) +
         (value_size <= kMaxInlineValueBytes ? 0 : bytes_of(value_class(value_size)));
}

// The block that holds the row's value, or Offset{} if that is inline.
Offset value_block_of(const Row& row);

// A row that is in no index yet, never written, with this lock word and room for the value if it is
// small enough to sit inline. Null if there is no memory.
Row* make_row(Allocator& allocator, Budget budget, TableId table, std::string_view key,
              size_t value_size, uint64_t lock);

// Frees a row that is in no index, and its value's block. The caller excludes other writers; if by
// a latch, that ends here, with no end_write().
void free_row(Allocator& allocator, Row& row);

struct RowCopy {
  Stamp stamp;  // Never busy.
  const void* image = nullptr;
  uint32_t key_size = 0;  // Zero unless the key was asked for.
  uint32_t value_size = 0;

  size_t size() const { return size_t{key_size} + value_size; }
};

enum class RowParts { kNone, kKey, kValue, kKeyAndValue };

// Copies the parts, key first, of one version to `out`, whatever the lock word says. If their
// size() exceeds `room` it copies nothing, and the caller tries again with more. Nothing if the row
// has been freed. The sizes of parts that were not asked for are zero.
inline std::optional<RowCopy> read_row(const Arena& arena, RowRef ref, RowParts parts, char* out,
                                       size_t room);

// Reads a row in place, without a lock, if its value is inline and nobody is writing it. What is
// copied counts only if the stamp and the incarnation are the same afterwards.
struct OptimisticRowRead {
  RowRef ref;
  Stamp stamp;
  uint32_t key_size = 0;
  uint32_t value_size = 0;
  uint32_t slot_size = 0;

  explicit OptimisticRowRead(RowRef found)
      : ref(found),
        stamp(found.row->stamp()),
        key_size(found.row->key_size.load(std::memory_order_relaxed)),
        value_size(found.row->value_size.load(std::memory_order_relaxed)),
        slot_size(found.row->slot_size.load(std::memory_order_relaxed)) {}

  // If this is false, the row must be read with read_row().
  bool usable() const { return !stamp.busy() && sizeof(Row) + key_size + value_size <= slot_size; }

  void copy_key(char* to) const { racy_copy(to, ref.row->bytes(), key_size); }
  [[gnu::always_inline]] void copy_value(char* to) const {
    racy_copy_medium(to, ref.row->bytes() + key_size, value_size);
  }
  bool unchanged() const {
    order_accesses();
    return ref.row->stamp() == stamp && ref.current();
  }
};

// Copies the key, even of a busy row. False if the row has been freed.
bool copy_key(RowRef ref, std::string& key);

// The rest is for a caller that excludes other writers, by the lock word or by a latch.

// The value in place.
inline std::string_view value_of(const Arena& arena, const Row& row);

// The block that a value of this size needs before write_value(): Offset{} if it fits inline or in
// the row's present block. Nothing if there is no memory.
inline std::optional<Offset> reserve_value(Allocator& allocator, Budget budget, const Row& row,
                                           size_t value_size);
// Gives up what reserve_value() returned for this size, which may be Offset{}.
void release_value(Allocator& allocator, Offset reserved, size_t value_size);

// Makes the row busy, waiting out another holder, and returns its stamp. Nothing if it has been
// freed. Writers that do not hold the lock word, as on a backup, exclude each other this way.
std::optional<Stamp> latch_row(RowRef ref);

// As latch_row(), with no atomic instruction, for the only possible writer.
inline void begin_write(Row& row) {
  row.wts.store(row.stamp().made_busy().word(), std::memory_order_relaxed);
  std::atomic_signal_fence(std::memory_order_seq_cst);
}

// Between a latch and end_write(). write_value() takes over `reserved` and frees a block that the
// row no longer needs; patch_value() stays inside the present value.
void write_value(Allocator& allocator, Row& row, std::string_view value, Offset reserved);
inline void patch_value(const Arena& arena, Row& row, size_t offset, std::string_view bytes);

// As write_value(), if both the present value and this one are inline. Otherwise does nothing.
inline bool write_inline(Row& row, std::string_view value);

inline void end_write(Row& row, Stamp stamp) {
  row.wts.store(stamp.word(), std::memory_order_release);
}

namespace row_detail {

inline bool fits_inline(const Row& row, size_t key_size, size_t value_size) {
  return sizeof(Row) + key_size + value_size <= row.slot_size.load(std::memory_order_relaxed);
}

inline Offset block_of(const Row& row, size_t key_size) {
  Offset block{};
  racy_copy(reinterpret_cast<char*>(&block), row.bytes() + key_size, sizeof block);
  return block;
}

// Where the value is, given these sizes. If they are torn, it may be anywhere or nowhere.
inline Offset value_offset(const Arena& arena, const Row& row, size_t key_size, size_t value_size) {
  return fits_inline(row, key_size, value_size) ? arena.offset_of(row.bytes() + key_size)
                                                : block_of(row, key_size);
}

std::optional<Offset> reserve_block(Allocator& allocator, Budget budget, const Row& row,
                                    size_t value_size);

}  // namespace row_detail

inline std::optional<RowCopy> read_row(const Arena& arena, RowRef ref, RowParts parts, char* out,
                                       size_t room) {
  const Row& row = *ref.row;
  const bool wants_key = parts == RowParts::kKey || parts == RowParts::kKeyAndValue;
  const bool wants_value = parts == RowParts::kValue || parts == RowParts::kKeyAndValue;
  for (;; spin()) {
    RowCopy copy{row.stamp(), row.image.load(std::memory_order_acquire)};
    if (copy.stamp.busy()) continue;
    const uint32_t key_size = row.key_size.load(std::memory_order_relaxed);
    if (wants_key) copy.key_size = key_size;
    if (wants_value) copy.value_size = row.value_size.load(std::memory_order_relaxed);
    if (copy.size() <= room) {
      racy_copy(out, row.bytes(), copy.key_size);
      const Offset value = row_detail::value_offset(arena, row, key_size, copy.value_size);
      if (raw(value) <= arena.size() && copy.value_size <= arena.size() - raw(value)) {
        racy_copy(out + copy.key_size, arena.at<char>(value), copy.value_size);
      }
    }
    order_accesses();
    const bool unchanged = row.stamp() == copy.stamp;
    if (!ref.current()) return std::nullopt;
    if (unchanged) return copy;
  }
}

inline std::string_view value_of(const Arena& arena, const Row& row) {
  const size_t size = row.value_size.load(std::memory_order_relaxed);
  return {arena.at<char>(row_detail::value_offset(arena, row, row.key().size(), size)), size};
}

inline std::optional<Offset> reserve_value(Allocator& allocator, Budget budget, const Row& row,
                                           size_t value_size) {
  if (row_detail::fits_inline(row, row.key().size(), value_size)) return Offset{};
  return row_detail::reserve_block(allocator, budget, row, value_size);
}

inline bool write_inline(Row& row, std::string_view value) {
  const size_t key_size = row.key().size();
  const size_t old_size = row.value_size.load(std::memory_order_relaxed);
  if (!row_detail::fits_inline(row, key_size, std::max(old_size, value.size()))) return false;
  racy_copy(row.bytes() + key_size, value.data(), value.size());
  row.value_size.store(static_cast<uint32_t>(value.size()), std::memory_order_relaxed);
  return true;
}

inline void patch_value(const Arena& arena, Row& row, size_t offset, std::string_view bytes) {
  const std::string_view value = value_of(arena, row);
  TACTUS_CHECK(offset <= value.size() && bytes.size() <= value.size() - offset);
  racy_copy(const_cast<char*>(value.data()) + offset, bytes.data(), bytes.size());
}

}  // namespace tactus
