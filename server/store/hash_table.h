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

  RowRef find(HashedKey key, IndexHint& hint) const override;
  RowRef insert(HashedKey key, Row& fresh, Allocator& allocator, Budget budget,
                IndexHint& hint) override;
  void erase(const Row& row, Allocator& allocator) override;
  size_t scan(const Range& range, std::span<RowRef> out, IndexHint& hint) const override;
  size_t walk(WalkCursor& cursor, std::span<RowRef> out) const override;
  bool dismantle(Allocator& allocator) override;

  HashShape shape() const;

  // The first bucket of a hash's chain; null if the table has never held a row.
  Bucket* chain_of(uint64_t hash) const {
    const uint64_t buckets = buckets_.load();
    return buckets == 0 ? nullptr : &bucket(bucket_number(hash, buckets));
  }

  // Prefetches the bucket's rows that may have this hash. If there are none, prefetches and returns
  // the next bucket, if any.
  const Bucket* prefetch_matches(const Bucket& bucket, uint64_t hash) const;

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

}  // namespace tactus
