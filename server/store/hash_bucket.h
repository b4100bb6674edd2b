// The layout of a hash table in the arena, which peers read too.
#pragma once

#include <emmintrin.h>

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
#ifdef __SANITIZE_THREAD__
    unsigned found = 0;
    for (size_t slot = 0; slot < kSlots; ++slot) found |= unsigned{get(slot).tag() == tag} << slot;
    return found;
#else
    // A tag lies in the upper 32 bits of its slot, and an aligned vector load never tears those.
    order_accesses();
    const auto* pairs = reinterpret_cast<const __m128*>(this);
    const auto matches = [wanted = _mm_set1_epi32(static_cast<int>(tag))](__m128 low, __m128 high) {
      const __m128i halves = _mm_castps_si128(_mm_shuffle_ps(low, high, _MM_SHUFFLE(3, 1, 3, 1)));
      const __m128i same =
          _mm_cmpeq_epi32(_mm_srli_epi32(halves, 32 - PackedRow::kTagBits), wanted);
      return static_cast<unsigned>(_mm_movemask_ps(_mm_castsi128_ps(same)));
    };
    const unsigned found = matches(pairs[0], pairs[1]) | matches(pairs[2], pairs[3]) << 4;
    order_accesses();
    return found;
#endif
  }

  std::array<std::atomic<uint64_t>, kSlots> slots;
};

static_assert(sizeof(Bucket) == kBucketBytes);

// The most buckets in a table, 2^30. A bucket is thus chosen by the low half of the hash,
// independently of the partition, which the high half chooses.
inline constexpr uint64_t kMaxBuckets = uint64_t{kFirstSegmentBuckets} << (kMaxSegments - 1);

// The number of the highest bit that is set. `number` is not zero.
constexpr size_t top_bit(uint64_t number) {
  return static_cast<size_t>(63 ^ __builtin_clzll(number));
}

// Returns a hash's bucket under linear hashing: the low bits of the hash, without the highest of
// them if the bucket that they name does not exist yet. `buckets` must not be zero.
constexpr uint64_t bucket_number(uint64_t hash, uint64_t buckets) {
  const uint64_t mask = (uint64_t{2} << top_bit(buckets)) - 1;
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
