// DrTM's hash table, resized a few buckets at a time by linear hashing.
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

  // A search that goes a step at a time, so that several can wait for memory together. Each step
  // asks for what the next will touch.
  struct Search {
    const Bucket* bucket;
    const std::atomic<uint64_t>* slot;  // The first with the key's tag, or null.
    uint64_t moves_seen;
  };
  // False if the table has never held a row.
  [[gnu::always_inline]] bool begin(Search& search, uint64_t hash, Prefetches& burst) const {
    search.moves_seen = moves_[hash % kStripes].begin_read();
    const uint64_t buckets = buckets_.load();
    if (buckets == 0) return false;
    burst.add_line(search.bucket = &bucket(bucket_number(hash, buckets)));
    return true;
  }
  // True if it has gone on to an overflow bucket, which needs another step.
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

  // Reading. Those that return an optional return nothing if rows moved meanwhile.
  template <typename Visit>
  bool visit_chain(const Bucket* chain, const SequenceLock& moves, uint64_t seen,
                   Visit visit) const;
  bool match(const std::atomic<uint64_t>& slot, const HashedKey& key, RowRef& found) const;
  std::optional<size_t> walk_chain(WalkCursor& cursor, std::span<RowRef> out, bool may_defer) const;
  void prefetch_for_walk(uint64_t position) const;

  // Writing.
  bool open(Allocator& allocator, Budget budget);
  void set_segment(size_t segment, Offset start);
  bool add(Bucket& chain, PackedRow entry, Allocator& allocator, Budget budget);
  void remove(Bucket& chain, uint64_t hash, const Row& row, Allocator& allocator);
  uint64_t wanted_buckets() const;
  void resize_a_little(Allocator& allocator, Budget budget);
  bool split_one(Allocator& allocator, Budget budget);
  bool merge_one(Allocator& allocator);
  void drop_last_bucket(Allocator& allocator);
  void unpack(const Bucket& chain);
  void pack(Bucket& chain, std::span<const PackedRow> entries);
  void free_spares(Allocator& allocator);

  Arena& arena_;
  std::atomic<uint64_t> buckets_ = 0;
  std::atomic<uint64_t> target_buckets_ = 0;  // A power of two, which `buckets_` moves towards.
  // The offset of a freed segment stays here, for readers that are about to try again.
  std::array<std::atomic<Offset>, kMaxSegments> segments_{};
  // By the top bit of a bucket's number: where bucket zero would be, if its segment reached so far.
  std::array<std::atomic<uintptr_t>, top_bit(kMaxBuckets)> origins_{};
  std::array<SequenceLock, kStripes> moves_;

  alignas(kCacheLineBytes) std::atomic<uint64_t> rows_ = 0;
  std::array<SpinLock, kStripes> writers_;

  SpinLock resizer_;  // Taken before a stripe's lock. Guards what follows.
  std::vector<PackedRow> unpacked_;
  std::vector<Offset> spare_buckets_;
};

// Whether the slot's row has this key, which was true of both at one moment. If so, it is `found`.
[[gnu::always_inline]] inline bool HashTable::match(const std::atomic<uint64_t>& slot,
                                                    const HashedKey& key, RowRef& found) const {
  const std::string_view bytes = key.bytes;
  const PackedRow entry(slot.load());
  if (!entry.has_row()) [[unlikely]] {
    return false;
  }
  Row* const row = entry.row(arena_);
  const RowRef ref{row, row->incarnation.load(std::memory_order_acquire)};
  if (row->key_size.load(std::memory_order_relaxed) != bytes.size() ||
      !racy_same(row->bytes(), bytes)) [[unlikely]] {
    return false;
  }
  order_accesses();
  if (slot.load() != entry.word() || !ref.current()) [[unlikely]] {
    return false;
  }
  found.row = ref.row;
  found.incarnation = ref.incarnation;
  return true;
}

}  // namespace tactus
