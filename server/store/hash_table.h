// A hash table that peers can search with one-sided READs. Each bucket is one cache line, overflow
// buckets are chained, and linear hashing resizes the table a few buckets at a time.
#pragma once

#include <array>
#include <atomic>
#include <optional>
#include <vector>

#include "server/store/hash_bucket.h"
#include "server/store/index.h"
#include "server/store/remote_hash.h"

namespace tactus {

// The low bits of a hash pick a stripe, which a key keeps through every resize. Writers hold the
// stripe's lock. Filling or clearing a slot is one store, which disturbs no reader; only a writer
// that moves rows between buckets makes the stripe's readers try again.
class HashTable final : public Index {
 public:
  explicit HashTable(Arena& arena) : Index(IndexKind::kHash), arena_(arena) {}

  RowRef find(HashedKey key) const;
  RowRef find(HashedKey key, IndexHint& /*hint*/) const override { return find(key); }
  RowRef insert(HashedKey key, Row& fresh, Allocator& allocator, Budget budget,
                IndexHint& hint) override;
  void erase(const Row& row, Allocator& allocator) override;
  void replace(const Row& row, Row& copy) override;
  void compact(WalkCursor& cursor, const Evacuation& evacuation, Allocator& allocator) override;
  size_t scan(const Range& range, std::span<RowRef> out, IndexHint& hint) const override;
  size_t walk(WalkCursor& cursor, std::span<RowRef> out) const override;
  size_t page_of(HashedKey key, std::span<RowRef> out) const override;
  bool dismantle(Allocator& allocator) override;

  HashShape shape() const;

  // The first bucket of a hash's chain; null if the table has never held a row.
  Bucket* chain_of(uint64_t hash) const {
    const uint64_t buckets = buckets_.load();
    return buckets == 0 ? nullptr : &bucket(bucket_number(hash, buckets));
  }

  // A search in three parts, begin(), step() and finish(), so that several searches can wait for
  // memory together. Each part prefetches what the next will read.
  struct Search {
    const Bucket* bucket;
    const std::atomic<uint64_t>* slot;  // The first slot with the key's tag, or null.
    uint64_t moves_seen;
  };
  // Starts a search. Returns false if the table has never held a row.
  [[gnu::always_inline]] bool begin(Search& search, uint64_t hash, Prefetches& burst) const {
    search.moves_seen = moves_[hash % kStripes].begin_read();
    const uint64_t buckets = buckets_.load();
    if (buckets == 0) return false;
    burst.add_line(search.bucket = &bucket(bucket_number(hash, buckets)));
    return true;
  }
  // Searches one bucket. Returns true if the search has moved on to an overflow bucket, and so
  // needs another step.
  [[gnu::always_inline]] bool step(Search& search, uint64_t hash, Prefetches& burst) const {
    const Bucket& here = *search.bucket;
    if (const unsigned slots = here.slots_tagged(tag_of(hash)); slots != 0) [[likely]] {
      search.slot = &here.slots[std::countr_zero(slots)];
      PackedRow(search.slot->load()).prefetch(arena_, burst);
      return false;
    }
    search.slot = nullptr;
    const Bucket* next = bucket_at(here.overflow());
    if (next == nullptr) return false;
    burst.add_line(search.bucket = next);
    return true;
  }
  [[gnu::always_inline]] void finish(const Search& search, Probe& probe) const {
    if (search.slot != nullptr && match(*search.slot, probe.key, probe.found) &&
        moves_[probe.key.hash % kStripes].unchanged(search.moves_seen)) [[likely]] {
      return;
    }
    probe.found = find(probe.key);
  }

 private:
  static constexpr size_t kStripes = kFirstSegmentBuckets;

  Bucket& bucket(uint64_t number) const {
    const uintptr_t origin = origins_[top_bit(number | (kFirstSegmentBuckets - 1))].load();
    // NOLINTNEXTLINE(performance-no-int-to-ptr): an origin may lie outside the arena.
    return *reinterpret_cast<Bucket*>(origin + number * kBucketBytes);
  }
  Bucket* bucket_at(Offset offset) const {
    return offset == Offset{} ? nullptr : arena_.at<Bucket>(offset);
  }

  // The helpers for reading. visit_chain() returns false, and walk_chain() nothing, if rows moved
  // between buckets meanwhile; the caller then tries again.
  template <typename Visit>
  bool visit_chain(const Bucket* chain, const SequenceLock& moves, uint64_t seen,
                   Visit visit) const;
  bool match(const std::atomic<uint64_t>& slot, const HashedKey& key, RowRef& found) const;
  std::optional<size_t> walk_chain(WalkCursor& cursor, std::span<RowRef> out, bool may_defer) const;
  void prefetch_for_walk(uint64_t position) const;

  // The helpers for writing and resizing.
  bool open(Allocator& allocator, Budget budget);
  void set_segment(size_t segment, Offset start);
  bool add(Bucket& chain, PackedRow entry, Allocator& allocator, Budget budget);
  void remove(Bucket& chain, uint64_t hash, const Row& row, Allocator& allocator);
  uint64_t wanted_buckets() const;
  void resize_a_little(Allocator& allocator);
  bool split_one(Allocator& allocator);
  void relocate_overflow(uint64_t hash, const Evacuation& evacuation, Allocator& allocator);
  bool merge_one(Allocator& allocator);
  void drop_last_bucket(Allocator& allocator);
  void unpack(const Bucket& chain);
  void pack(Bucket& chain, std::span<const PackedRow> entries);
  void free_spares(Allocator& allocator);

  Arena& arena_;
  std::atomic<uint64_t> buckets_ = 0;
  std::atomic<uint64_t> target_buckets_ = 0;  // A power of two, which `buckets_` moves towards.
  // The start of each segment. The entry of a freed segment is left in place, because a reader may
  // still follow it before it notices the resize and tries again.
  std::array<std::atomic<Offset>, kMaxSegments> segments_{};
  // For each segment, the address that bucket 0 would have if the segment extended down that far,
  // so that finding a bucket is one addition. Indexed by the top bit of a bucket's number.
  std::array<std::atomic<uintptr_t>, top_bit(kMaxBuckets)> origins_{};
  std::array<SequenceLock, kStripes> moves_;

  alignas(kCacheLineBytes) std::atomic<uint64_t> rows_ = 0;
  std::array<SpinLock, kStripes> writers_;

  SpinLock resizer_;  // Taken before a stripe's lock. Guards unpacked_ and spare_buckets_.
  std::vector<PackedRow> unpacked_;
  std::vector<Offset> spare_buckets_;
};

// Whether, at one moment, the slot held a row and that row had this key. If so, sets `found` to it.
[[gnu::always_inline]] inline bool HashTable::match(const std::atomic<uint64_t>& slot,
                                                    const HashedKey& key, RowRef& found) const {
  const std::string_view bytes = key.bytes;
  const PackedRow entry(slot.load());
  if (!entry.has_row()) [[unlikely]] {
    return false;
  }
  Row* const row = entry.row(arena_);
  const RowRef ref{row, row->incarnation.load(std::memory_order_acquire)};
  // The slot is read again before the key. A freed row still shows its old key, and its next
  // occupant may come back to the same slot under the incarnation that was just read.
  if (slot.load() != entry.word() || ref.incarnation == 0 ||
      row->key_size.load(std::memory_order_relaxed) != bytes.size() ||
      !racy_same(row->bytes(), bytes)) [[unlikely]] {
    return false;
  }
  order_accesses();
  if (!ref.current()) [[unlikely]] {
    return false;
  }
  found.row = ref.row;
  found.incarnation = ref.incarnation;
  return true;
}

}  // namespace tactus
