// The layout of a hash table in the arena, which peers read too.
#pragma once

#include <array>
#include <atomic>
#include <bit>
#include <cstdint>

#include "server/store/packed_row.h"

namespace tactus {

// A slot's tag is the hash from this bit up. It overlaps the bits that choose among many buckets,
// so that a large table splits a bucket without touching its rows.
inline constexpr unsigned kFirstTagBit = 15;

constexpr uint64_t tag_of(uint64_t hash) {
  return (hash >> kFirstTagBit) % (uint64_t{1} << PackedRow::kTagBits);
}

// A slot is zero or a row. The last may instead link to an overflow bucket.
struct alignas(kBucketBytes) Bucket {
  static constexpr size_t kSlots = 8;
  static constexpr size_t kLinkSlot = kSlots - 1;

  static constexpr PackedRow link_to(Offset bucket) { return {{bucket, 0}, 0}; }
  // Offset{} unless the content of a last slot is a link.
  static constexpr Offset target_of(PackedRow last) {
    return last.has_row() ? Offset{} : last.offset();
  }

  PackedRow get(size_t slot) const { return PackedRow(slots[slot].load()); }
  void set(size_t slot, PackedRow content) {
    slots[slot].store(content.word(), std::memory_order_release);
  }
  Offset overflow() const { return target_of(get(kLinkSlot)); }

  // A bit for each slot with this tag. Empty slots and links have the tag zero.
  unsigned slots_tagged(uint64_t tag) const {
    unsigned found = 0;
#pragma GCC unroll 8
    for (size_t slot = 0; slot < kSlots; ++slot) found |= unsigned{get(slot).tag() == tag} << slot;
    return found;
  }

  std::array<std::atomic<uint64_t>, kSlots> slots;
};

static_assert(sizeof(Bucket) == kBucketBytes);

// At most 2^30, so the choice of a bucket is independent of the choice of a partition.
inline constexpr uint64_t kMaxBuckets = uint64_t{kFirstSegmentBuckets} << (kMaxSegments - 1);

// Linear hashing: the low bits of the hash, less the highest of them if that bucket is yet to be
// split off. `buckets` is not zero.
constexpr uint64_t bucket_number(uint64_t hash, uint64_t buckets) {
  const uint64_t mask = ~uint64_t{0} >> std::countl_zero(buckets);
  return (hash & mask) < buckets ? hash & mask : hash & (mask >> 1);
}

constexpr size_t segment_of(uint64_t bucket) {
  return std::bit_width(bucket / kFirstSegmentBuckets);
}

constexpr uint64_t first_bucket_of(size_t segment) {
  return segment == 0 ? 0 : uint64_t{kFirstSegmentBuckets} << (segment - 1);
}

// `start` is the offset of the bucket's segment.
constexpr Offset bucket_offset(Offset start, uint64_t bucket) {
  return Offset{raw(start) + (bucket - first_bucket_of(segment_of(bucket))) * kBucketBytes};
}

}  // namespace tactus
