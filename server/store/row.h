// The layout of a row in the arena, which peers read too.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <string_view>

#include "common/ids.h"
#include "server/store/version.h"

namespace tactus {

// The lock word of a slot that holds no row, so that no CAS by a stale address can take it.
inline constexpr uint64_t kFreeRowLock = ~uint64_t{0};

// The stamp of a slot that holds no row. No row ever has it, so a validation or a latch through a
// stale address fails.
inline constexpr Stamp kFreeRowStamp(Version{~uint64_t{0} >> 2}, false);

// The header is followed by the key, then by room for the value. A value that does not fit lives in
// a block of its own, whose Offset takes its place; so a write never moves a row. Compaction does,
// by freeing it and giving its key a copy with the same stamp.
//
// A slot only ever holds rows of one size, so a stale pointer or offset still finds a Row, which is
// all zeros if its memory has been released. The bytes are guarded by `wts` as a sequence lock, and
// `incarnation` tells one occupant from the next.
struct Row {
  std::atomic<uint64_t> lock;  // Zero, kFreeRowLock, or a word that the store does not interpret.
  std::atomic<uint64_t> wts;   // A Stamp.
  std::atomic<uint64_t> rts;   // The latest logical time at which any version was read.
  std::atomic<uint32_t> incarnation;  // New each time the slot is freed. A row's is not 0.
  std::atomic<TableId> table;
  std::atomic<const void*> image;  // The latest before-image; see server/epoch/.
  std::atomic<uint32_t> value_size;
  std::atomic<uint16_t> key_size;
  std::atomic<uint16_t> slot_size;  // Bytes, with this header.

  Stamp stamp() const { return Stamp(wts.load(std::memory_order_acquire)); }
  char* bytes() { return reinterpret_cast<char*>(this + 1); }
  const char* bytes() const { return reinterpret_cast<const char*>(this + 1); }

  // The caller must keep the row from being freed while it uses the key. Others use copy_key().
  std::string_view key() const { return {bytes(), key_size.load(std::memory_order_relaxed)}; }
};

// A Row's header as plain bytes: what a peer's READ brings back.
struct RowHeader {
  uint64_t lock;
  Stamp stamp;
  Version rts;
  uint32_t incarnation;
  TableId table;
  uint64_t image;
  uint32_t value_size;
  uint16_t key_size;
  uint16_t slot_size;

  bool value_is_inline() const { return sizeof(RowHeader) + key_size + value_size <= slot_size; }
};

static_assert(sizeof(Row) == 48 && sizeof(RowHeader) == sizeof(Row));

// A row as an index found it. It is still that row while the incarnations match. Once they differ,
// the row has been deleted or moved, so a caller that needs to know which looks its key up again.
struct RowRef {
  Row* row = nullptr;
  uint32_t incarnation = 0;

  explicit operator bool() const { return row != nullptr; }
  bool current() const { return row->incarnation.load(std::memory_order_acquire) == incarnation; }
};

// A row in a peer's arena.
struct RowLocation {
  Offset offset{};
  uint16_t slot_size = 0;

  explicit operator bool() const { return offset != Offset{}; }
};

}  // namespace tactus
