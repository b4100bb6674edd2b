// The kinds and sizes of block in an arena.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstddef>
#include <cstdint>

#include "common/ids.h"

namespace tactus {

enum class SizeClass : uint16_t {};

inline constexpr size_t kBlockAlignment = 16;
inline constexpr size_t kBucketBytes = 64;
inline constexpr size_t kTreeNodeBytes = 1024;  // Also a node's alignment.
inline constexpr size_t kMaxRowSlotBytes = 8704;
inline constexpr size_t kMaxValueBlockBytes = size_t{64} << 20;

// A hash table's buckets lie in segments, each after the first as large as all before it.
inline constexpr size_t kFirstSegmentBuckets = 32;
inline constexpr size_t kMaxSegments = 26;

// Sizes in steps of 16 bytes, and then in 2^kStepBits steps for each doubling.
template <size_t kLinearBytes, unsigned kStepBits>
struct SizeLadder {
  static constexpr size_t kLinearRungs = kLinearBytes / kBlockAlignment;
  static constexpr size_t kSteps = size_t{1} << kStepBits;

  // The lowest rung that holds this many bytes.
  static constexpr size_t rung_for(size_t bytes) {
    if (bytes <= kLinearBytes) return (bytes + kBlockAlignment - 1) / kBlockAlignment;
    const size_t doublings = std::bit_width((bytes - 1) / kLinearBytes) - 1;
    const size_t step = (bytes - 1) >> (doublings + std::countr_zero(kLinearBytes / kSteps));
    return kLinearRungs + doublings * kSteps + (step - kSteps) + 1;
  }
  static constexpr size_t bytes_at(size_t rung) {
    if (rung <= kLinearRungs) return rung * kBlockAlignment;
    const size_t above = rung - kLinearRungs;
    return (kLinearBytes / kSteps * (kSteps + above % kSteps)) << (above / kSteps);
  }
};

using RowLadder = SizeLadder<1024, 4>;
// Coarser than RowLadder, because a growing value leaves a free block in each class that it passes.
using ValueLadder = SizeLadder<128, 3>;

inline constexpr size_t kRowClasses = RowLadder::rung_for(kMaxRowSlotBytes) + 1;
inline constexpr size_t kValueClasses = ValueLadder::rung_for(kMaxValueBlockBytes) + 1;
inline constexpr SizeClass kTreeNodeClass{kRowClasses + kValueClasses};
inline constexpr SizeClass kOverflowBucketClass{raw(kTreeNodeClass) + 1};
inline constexpr size_t kSizeClasses = raw(kOverflowBucketClass) + 1 + kMaxSegments;

constexpr SizeClass row_class(size_t slot_bytes) {
  return static_cast<SizeClass>(RowLadder::rung_for(slot_bytes));
}
constexpr SizeClass value_class(size_t value_bytes) {
  return static_cast<SizeClass>(kRowClasses + ValueLadder::rung_for(value_bytes));
}
constexpr SizeClass segment_class(size_t segment) {
  return static_cast<SizeClass>(raw(kOverflowBucketClass) + 1 + segment);
}

constexpr bool holds_values(SizeClass size_class) {
  return raw(size_class) >= kRowClasses && size_class < kTreeNodeClass;
}
constexpr bool holds_index(SizeClass size_class) { return size_class >= kTreeNodeClass; }

inline constexpr auto kClassBytes = [] {
  std::array<uint64_t, kSizeClasses> bytes{};
  for (size_t i = 0; i < kRowClasses; ++i) bytes[i] = RowLadder::bytes_at(i);
  for (size_t i = 0; i < kValueClasses; ++i) bytes[kRowClasses + i] = ValueLadder::bytes_at(i);
  bytes[raw(kTreeNodeClass)] = kTreeNodeBytes;
  bytes[raw(kOverflowBucketClass)] = kBucketBytes;
  for (size_t i = 0; i < kMaxSegments; ++i) {
    bytes[raw(segment_class(i))] = kFirstSegmentBuckets * kBucketBytes << (i == 0 ? 0 : i - 1);
  }
  return bytes;
}();

constexpr uint64_t bytes_of(SizeClass size_class) { return kClassBytes[raw(size_class)]; }

}  // namespace tactus
