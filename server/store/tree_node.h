// One node of a B+tree.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>

#include "server/store/packed_row.h"
#include "server/store/racy.h"
#include "server/store/tree_key.h"

namespace tactus {

// A node's offset in units of its size; zero is none.
using NodeNumber = uint32_t;

// In a leaf: a row, with its incarnation as the payload, so that a search need not touch the row.
// In an inner node: a child, and the lowest key that it may hold. If that key is long, it is kept
// in a row of its own. The first child's key is always the empty one.
struct TreeEntry {
  KeySlice slice() const { return {bits, static_cast<uint8_t>(row.tag())}; }

  __uint128_t bits = 0;
  PackedRow row;  // Tagged with the slice's length.
  uint32_t payload = 0;
};

// Where a key is in a node, or else where it would go.
struct NodePlace {
  unsigned index = 0;
  bool found = false;
};

// Leaves and inner nodes have the same layout, and `version` keeps counting when a node is freed
// and reused. A reader may see any mix of old and new fields. No such mix leads outside the arena,
// and the reader trusts nothing until it has validated the version.
struct TreeNode {
  static constexpr unsigned kCapacity = 34;

  struct Bits {
    [[gnu::always_inline]] __uint128_t get() const {
      return __uint128_t{high.get()} << 64 | low.get();
    }
    void set(__uint128_t bits) {
      high.set(static_cast<uint64_t>(bits >> 64));
      low.set(static_cast<uint64_t>(bits));
    }

    Racy<uint64_t> high;
    Racy<uint64_t> low;
  };

  bool is_leaf() const { return level.get() == 0; }
  bool full() const { return count.get() == kCapacity; }
  PackedRow row(unsigned index) const { return PackedRow(rows[index].get()); }
  RowRef row_ref(const Arena& arena, unsigned index) const {
    return {row(index).row(arena), payloads[index].get()};
  }

  TreeEntry entry(unsigned index) const {
    return {keys[index].get(), row(index), payloads[index].get()};
  }
  void set_entry(unsigned index, const TreeEntry& entry) {
    keys[index].set(entry.bits);
    rows[index].set(entry.row.word());
    payloads[index].set(entry.payload);
  }

  // Every key from a leaf's low fence to below its high one belongs in it.
  KeySlice low_fence() const { return {low_bits.get(), low_length.get()}; }
  KeySlice high_fence() const { return {high_bits.get(), high_length.get()}; }
  void set_low_fence(const KeySlice& fence) {
    low_bits.set(fence.bits);
    low_length.set(fence.length);
  }
  void set_high_fence(const KeySlice& fence) {
    high_bits.set(fence.bits);
    high_length.set(fence.length);
  }

  void prefetch() const {
#pragma GCC unroll 16
    for (size_t done = 0; done < kTreeNodeBytes; done += kCacheLineBytes) {
      prefetch_line(reinterpret_cast<const char*>(this) + done);
    }
  }

  [[gnu::always_inline]] NodePlace search(const Arena& arena, const TreeKey& key) const {
    const unsigned index = count_below(key.slice.bits);
    if (!ties_at(index, key)) return {index, false};
    if (row(index).tag() == key.slice.length && !key.slice.is_long()) return {index, true};
    return search_ties(arena, key, index);
  }

  // Prefetches the first row that has the key's slice, and says whether there is one.
  bool prefetch_first_tie(const Arena& arena, const TreeKey& key, Prefetches& burst) const {
    const unsigned index = count_below(key.slice.bits);
    if (!ties_at(index, key)) return false;
    row(index).prefetch(arena, burst);
    return true;
  }

  // The entry of the child that holds a key.
  [[gnu::always_inline]] unsigned child_index(const Arena& arena, const TreeKey& key) const {
    unsigned above = count_below(key.slice.bits);
    if (ties_at(above, key)) [[unlikely]] {
      const NodePlace place = search_ties(arena, key, above);
      above = place.index + unsigned{place.found};
    }
    return std::max(above, 1U) - 1;  // Only a torn node has no child at or below a key.
  }

  SequenceLock version;
  Racy<uint32_t> tree_id;     // Identifies the node's tree; zero while the node is free.
  Racy<NodeNumber> previous;  // A leaf's neighbours.
  Racy<NodeNumber> next;
  Racy<uint8_t> level;
  Racy<uint8_t> count;
  Racy<uint8_t> low_length;
  Racy<uint8_t> high_length;
  Bits low_bits;
  Bits high_bits;
  Racy<uint8_t> after_last_insert;  // Where an ascending stream would insert next.
  Racy<uint8_t> ascending_run;      // Roughly, how many inserts in a row went there.

  // The unused keys, from `count` on, have every bit set.
  alignas(kCacheLineBytes) std::array<Bits, kCapacity> keys;
  std::array<Racy<uint64_t>, kCapacity> rows;
  std::array<Racy<uint32_t>, kCapacity> payloads;

 private:
  // Counts the keys below `bits`, in two rounds of independent comparisons with no branch to
  // mispredict.
  [[gnu::always_inline]] unsigned count_below(__uint128_t bits) const {
    constexpr unsigned kStride = 5;
    static_assert(kCapacity % kStride == kStride - 1);
    unsigned groups = 0;
#pragma GCC unroll 8
    for (unsigned i = kStride - 1; i < kCapacity; i += kStride) groups += keys[i].get() < bits;
    const Bits* group = keys.data() + size_t{groups} * kStride;
    unsigned below = groups * kStride;
#pragma GCC unroll 8
    for (unsigned i = 0; i < kStride - 1; ++i) below += group[i].get() < bits;
    return below;
  }

  // Whether the entry at `index` has the key's slice. The slices are compared before the count,
  // because that branch is the easier to predict.
  [[gnu::always_inline]] bool ties_at(unsigned index, const TreeKey& key) const {
    return keys[std::min(index, kCapacity - 1)].get() == key.slice.bits && index < count.get();
  }

  NodePlace search_ties(const Arena& arena, const TreeKey& key, unsigned first) const;
};

static_assert(sizeof(TreeNode) == kTreeNodeBytes);

}  // namespace tactus
