// Making, reading and changing the bytes of rows.
#pragma once

#include <optional>
#include <string_view>

#include "common/bytes.h"
#include "server/store/arena.h"
#include "server/store/row.h"

namespace tactus {

// A row that is in no index yet, never written, with this lock word and room for the value if it is
// small enough to sit inline. Null if there is no memory.
Row* make_row(Allocator& allocator, Budget budget, TableId table, std::string_view key,
              size_t value_size, uint64_t lock);

// Frees a row that is in no index, and its value's block. The caller excludes other writers.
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
std::optional<RowCopy> read_row(const Arena& arena, RowRef ref, RowParts parts, char* out,
                                size_t room);

// The rest is for a caller that excludes other writers, by the lock word or by a latch.

// The value in place.
std::string_view value_of(const Arena& arena, const Row& row);

// The block that a value of this size needs before write_row(): Offset{} if it fits inline or in
// the row's present block. Nothing if there is no memory.
std::optional<Offset> reserve_value(Allocator& allocator, Budget budget, const Row& row,
                                    size_t value_size);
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
void patch_value(const Arena& arena, Row& row, size_t offset, std::string_view bytes);

inline void end_write(Row& row, Stamp stamp) {
  row.wts.store(stamp.word(), std::memory_order_release);
}

}  // namespace tactus
