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
    uint64_t moves_seen;
    unsigned slot;  // The first with the key's tag, or Bucket::kSlots.
  };
  // False if the table has never held a row.
  bool begin(Search& search, uint64_t hash, Prefetches& burst) const {
    search.moves_seen = moves_[hash % kStripes].begin_read();
    search.bucket = chain_of(hash);
    if (search.bucket == nullptr) return false;
    burst.add(search.bucket, 1);
    return true;
  }
  // True if it has gone on to an overflow bucket, which needs another step.
  bool step(Search& search, uint64_t hash, Prefetches& burst) const {
    search.slot =
        std::countr_zero(search.bucket->slots_tagged(tag_of(hash)) | 1U << Bucket::kSlots);
    if (search.slot < Bucket::kSlots) {
      search.bucket->get(search.slot).prefetch(arena_, burst);
      return false;
    }
    const Bucket* next = bucket_at(search.bucket->overflow());
    if (next == nullptr) return false;
    burst.add(search.bucket = next, 1);
    return true;
  }
  [[gnu::always_inline]] RowRef finish(const Search& search, HashedKey key) const {
    if (search.slot < Bucket::kSlots) {
      const RowRef found = match(*search.bucket, search.slot, key);
      if (found && moves_[key.hash % kStripes].unchanged(search.moves_seen)) return found;
    }
    return find(key);
  }

 private:
  static constexpr size_t kStripes = kFirstSegmentBuckets;

  Bucket& bucket(uint64_t number) const {
    return *arena_.at<Bucket>(bucket_offset(segments_[segment_of(number)].load(), number));
  }
  Bucket* bucket_at(Offset offset) const {
    return offset == Offset{} ? nullptr : arena_.at<Bucket>(offset);
  }

  // Reading. Those that return an optional return nothing if rows moved meanwhile.
  template <typename Visit>
  bool visit_chain(const Bucket* chain, const SequenceLock& moves, uint64_t seen,
                   Visit visit) const;
  RowRef match(const Bucket& bucket, size_t slot, HashedKey key) const;
  std::optional<size_t> walk_chain(WalkCursor& cursor, std::span<RowRef> out, bool may_defer) const;
  void prefetch_for_walk(uint64_t position) const;

  // Writing.
  bool open(Allocator& allocator, Budget budget);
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
  std::array<SequenceLock, kStripes> moves_;

  alignas(kCacheLineBytes) std::atomic<uint64_t> rows_ = 0;
  std::array<SpinLock, kStripes> writers_;

  SpinLock resizer_;  // Taken before a stripe's lock. Guards what follows.
  std::vector<PackedRow> unpacked_;
  std::vector<Offset> spare_buckets_;
};

// The row in a slot if it has this key, which was true of both at one moment.
[[gnu::always_inline]] inline RowRef HashTable::match(const Bucket& bucket, size_t slot,
                                                      HashedKey key) const {
  const PackedRow entry = bucket.get(slot);
  if (!entry.has_row()) return {};
  Row* row = entry.row(arena_);
  const RowRef ref{row, row->incarnation.load(std::memory_order_acquire)};
  if (row->key_size.load(std::memory_order_relaxed) != key.bytes.size() ||
      !racy_same(row->bytes(), key.bytes)) {
    return {};
  }
  order_accesses();
  return bucket.get(slot).word() == entry.word() && ref.current() ? ref : RowRef{};
}

}  // namespace tactus
