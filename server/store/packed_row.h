// How an index refers to a row.
#pragma once

#include <cstdint>

#include "server/store/arena.h"
#include "server/store/prefetches.h"
#include "server/store/row.h"

namespace tactus {

// A slot's offset, its size class and a tag of the index's choosing, in one word, so that a racing
// reader never sees half of one.
class PackedRow {
 public:
  static constexpr unsigned kTagBits = 19;

  constexpr PackedRow() = default;
  constexpr explicit PackedRow(uint64_t word) : word_(word) {}
  constexpr PackedRow(RowLocation location, uint64_t tag)
      : word_(tag << kTagShift | uint64_t{raw(row_class(location.slot_size))} << kOffsetBits |
              raw(location.offset) / kBlockAlignment) {}
  PackedRow(const Arena& arena, const Row& row, uint64_t tag)
      : PackedRow({arena.offset_of(&row), row.slot_size.load(std::memory_order_relaxed)}, tag) {}

  constexpr uint64_t word() const { return word_; }
  constexpr uint64_t tag() const { return word_ >> kTagShift; }
  constexpr Offset offset() const { return Offset{word_ % kOffsetLimit * kBlockAlignment}; }

  // False if the word was made with a slot size of zero. Its offset then means something else, such
  // as a link to an overflow bucket.
  constexpr bool has_row() const { return raw(size_class()) != 0; }
  constexpr RowLocation location() const {
    return {offset(), static_cast<uint16_t>(bytes_of(size_class()))};
  }
  Row* row(const Arena& arena) const { return arena.at<Row>(offset()); }

  // Prefetches the row's slot, up to kMaxPrefetchBytes of it.
  void prefetch(const Arena& arena) const { prefetch_bytes(row(arena), bytes_to_prefetch()); }
  void prefetch(const Arena& arena, Prefetches& burst) const {
    burst.add(row(arena), bytes_to_prefetch());
  }

 private:
  static constexpr unsigned kOffsetBits = 38;
  static constexpr unsigned kTagShift = 64 - kTagBits;
  static constexpr uint64_t kOffsetLimit = uint64_t{1} << kOffsetBits;
  static constexpr uint64_t kClassLimit = uint64_t{1} << (kTagShift - kOffsetBits);
  static constexpr size_t kMaxPrefetchBytes = 512;
  static_assert(kOffsetLimit * kBlockAlignment == kMaxArenaBytes && kRowClasses <= kClassLimit);

  constexpr SizeClass size_class() const {
    return static_cast<SizeClass>((word_ >> kOffsetBits) % kClassLimit);
  }

  static constexpr auto kPrefetchBytes = [] {
    std::array<uint16_t, kClassLimit> bytes{};
    for (size_t i = 0; i < kClassLimit; ++i)
      bytes[i] = static_cast<uint16_t>(std::clamp<size_t>(kClassBytes[i], 1, kMaxPrefetchBytes));
    return bytes;
  }();

  size_t bytes_to_prefetch() const { return kPrefetchBytes[raw(size_class())]; }

  uint64_t word_ = 0;
};

}  // namespace tactus
