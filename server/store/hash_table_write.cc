// Changing and resizing a hash table.
#include <mutex>

#include "common/log.h"
#include "common/routing.h"
#include "server/store/hash_table.h"
#include "server/store/row_access.h"

namespace tactus {
namespace {

// The table grows above kMaxLoad rows a bucket, and shrinks below kMinLoad. At the highest load,
// about one row in twelve is in an overflow bucket.
constexpr uint64_t kMaxLoad = 6;
constexpr uint64_t kMinLoad = 1;

// Each write splits or merges up to this many buckets. A resize thus ends long before the next is
// due, and the HashShape that a peer holds is seldom stale.
constexpr unsigned kResizeStepsPerWrite = 16;
constexpr unsigned kBucketsPerDismantle = 128;
constexpr unsigned kBucketsPerCompaction = 1024;

constexpr auto kRelaxed = std::memory_order_relaxed;

void clear(Bucket& bucket) {
  for (size_t slot = 0; slot < Bucket::kSlots; ++slot) bucket.set(slot, {});
}

// The first slot for which `wanted` is true, or Bucket::kSlots.
template <typename Predicate>
size_t first_slot(const Bucket& bucket, Predicate wanted) {
  size_t slot = 0;
  while (slot < Bucket::kSlots && !wanted(bucket.get(slot))) ++slot;
  return slot;
}

}  // namespace

RowRef HashTable::insert(HashedKey key, Row& fresh, Allocator& allocator, Budget budget,
                         IndexHint& hint) {
  if (buckets_.load() == 0 && !open(allocator, budget)) return {};
  const RowRef added{&fresh, fresh.incarnation.load(kRelaxed)};
  chain_of(key.hash)->get(0);  // Takes the cache miss before the lock.
  {
    const std::scoped_lock lock(writers_[key.hash % kStripes]);
    if (const RowRef present = find(key, hint)) return present;
    if (!add(*chain_of(key.hash), {arena_, fresh, tag_of(key.hash)}, allocator, budget)) return {};
    rows_.fetch_add(1);  // Also the fence that puts the insertion before later loads.
  }
  resize_a_little(allocator);
  return added;
}

void HashTable::erase(const Row& row, Allocator& allocator) {
  const uint64_t hash = hash_key(row.key());
  TACTUS_CHECK(buckets_.load() != 0);
  chain_of(hash)->get(0);  // Takes the cache miss before the lock.
  {
    const std::scoped_lock lock(writers_[hash % kStripes]);
    remove(*chain_of(hash), hash, row, allocator);
    rows_.fetch_sub(1);
  }
  resize_a_little(allocator);
}

// This counts as a move. A reader that saw the slot change would otherwise take the key for absent.
void HashTable::replace(const Row& row, Row& copy) {
  const uint64_t hash = hash_key(row.key());
  const uint64_t word = PackedRow(arena_, row, tag_of(hash)).word();
  const std::scoped_lock lock(writers_[hash % kStripes]);
  for (Bucket* bucket = chain_of(hash);; bucket = bucket_at(bucket->overflow())) {
    TACTUS_CHECK(bucket != nullptr);
    const size_t slot = first_slot(*bucket, [&](PackedRow entry) { return entry.word() == word; });
    if (slot == Bucket::kSlots) continue;
    const std::scoped_lock moving(moves_[hash % kStripes]);
    return bucket->set(slot, {arena_, copy, tag_of(hash)});
  }
}

// The cursor counts buckets. A resize may make it miss some, which the next pass will get. Resizing
// goes on only as the table is written, so one that deletes have left too large is shrunk here.
void HashTable::compact(WalkCursor& cursor, const Evacuation& evacuation, Allocator& allocator) {
  for (unsigned step = 0; step < kBucketsPerCompaction; ++step, ++cursor.next_position) {
    cursor.done = cursor.next_position >= buckets_.load();
    if (cursor.done) return;
    if (wanted_buckets() < buckets_.load()) resize_a_little(allocator);
    relocate_overflow(cursor.next_position, evacuation, allocator);
  }
}

void HashTable::relocate_overflow(uint64_t hash, const Evacuation& evacuation,
                                  Allocator& allocator) {
  const std::scoped_lock lock(writers_[hash % kStripes]);
  for (Bucket* before = chain_of(hash); before->overflow() != Offset{};
       before = bucket_at(before->overflow())) {
    const Offset old = before->overflow();
    if (!evacuation.contains(old)) continue;
    const Offset copy = allocator.allocate(kOverflowBucketClass, Budget::kHeadroom);
    if (copy == Offset{}) return;
    for (size_t slot = 0; slot < Bucket::kSlots; ++slot)
      bucket_at(copy)->set(slot, bucket_at(old)->get(slot));
    const std::scoped_lock moving(moves_[hash % kStripes]);
    before->set(Bucket::kLinkSlot, Bucket::link_to(copy));
    allocator.free(kOverflowBucketClass, old);
  }
}

bool HashTable::open(Allocator& allocator, Budget budget) {
  const std::scoped_lock lock(resizer_);
  if (buckets_.load() != 0) return true;
  const Offset first = allocator.allocate(segment_class(0), budget);
  if (first == Offset{}) return false;
  set_segment(0, first);
  for (uint64_t number = 0; number < kFirstSegmentBuckets; ++number) clear(bucket(number));
  target_buckets_ = kFirstSegmentBuckets;
  buckets_ = kFirstSegmentBuckets;
  return true;
}

void HashTable::set_segment(size_t segment, Offset start) {
  segments_[segment] = start;
  origins_[top_bit(kFirstSegmentBuckets - 1) + segment] =
      reinterpret_cast<uintptr_t>(arena_.at<Bucket>(start)) -
      first_bucket_of(segment) * kBucketBytes;
}

// Adds an entry to the last bucket of a chain, the only one that can have empty slots. Returns
// false if it needs an overflow bucket and there is no memory.
bool HashTable::add(Bucket& chain, PackedRow entry, Allocator& allocator, Budget budget) {
  Bucket* last = &chain;
  while (Bucket* next = bucket_at(last->overflow())) last = next;
  const size_t empty = first_slot(*last, [](PackedRow content) { return content.word() == 0; });
  if (empty < Bucket::kSlots) {
    last->set(empty, entry);
    return true;
  }
  Bucket* overflow = bucket_at(allocator.allocate(kOverflowBucketClass, budget));
  if (overflow == nullptr) return false;
  clear(*overflow);
  overflow->set(0, last->get(Bucket::kLinkSlot));
  overflow->set(1, entry);
  last->set(Bucket::kLinkSlot, Bucket::link_to(arena_.offset_of(overflow)));
  return true;
}

void HashTable::remove(Bucket& chain, uint64_t hash, const Row& row, Allocator& allocator) {
  const uint64_t word = PackedRow(arena_, row, tag_of(hash)).word();
  Bucket* holder = nullptr;
  size_t hole = 0;
  Bucket* before_last = nullptr;
  Bucket* last = nullptr;
  for (Bucket* bucket = &chain; bucket != nullptr; bucket = bucket_at(bucket->overflow())) {
    before_last = std::exchange(last, bucket);
    const size_t slot = first_slot(*bucket, [&](PackedRow entry) { return entry.word() == word; });
    if (slot == Bucket::kSlots) continue;
    holder = bucket;
    hole = slot;
  }
  TACTUS_CHECK(holder != nullptr);
  if (before_last == nullptr) return holder->set(hole, {});

  // Fill the hole from the last bucket, and free that once its only row can replace the link to it.
  const std::scoped_lock moving(moves_[hash % kStripes]);
  const auto take_from_last = [&] {
    const size_t slot = first_slot(*last, [](PackedRow entry) { return entry.has_row(); });
    const PackedRow entry = last->get(slot);
    last->set(slot, {});
    return entry;
  };
  holder->set(hole, holder == last ? PackedRow() : take_from_last());
  const auto rows_left = std::ranges::count_if(last->slots, [](auto& slot) { return slot != 0; });
  if (rows_left > 1) return;
  before_last->set(Bucket::kLinkSlot, take_from_last());
  allocator.free(kOverflowBucketClass, arena_.offset_of(last));
}

uint64_t HashTable::wanted_buckets() const {
  const uint64_t target = target_buckets_.load(kRelaxed);
  const uint64_t rows = rows_.load(kRelaxed);
  if (rows > target * kMaxLoad && target < kMaxBuckets) return target * 2;
  if (rows < target * kMinLoad && target > kFirstSegmentBuckets) return target / 2;
  return target;
}

// Takes a few steps towards the wanted number of buckets. If there is no memory, the table stays as
// it is until the next write.
void HashTable::resize_a_little(Allocator& allocator) {
  if (wanted_buckets() == buckets_.load(kRelaxed) || !resizer_.try_lock()) return;
  const std::scoped_lock lock(std::adopt_lock, resizer_);
  const uint64_t target = wanted_buckets();
  target_buckets_.store(target, kRelaxed);
  for (unsigned step = 0; step < kResizeStepsPerWrite && buckets_.load() != target; ++step) {
    if (!(buckets_.load() < target ? split_one(allocator) : merge_one(allocator))) break;
  }
  free_spares(allocator);
}

bool HashTable::split_one(Allocator& allocator) {
  const uint64_t added = buckets_.load();
  const uint64_t bit = std::bit_floor(added);
  if (added == bit) {
    const Offset segment = allocator.allocate(segment_class(segment_of(added)), Budget::kLimited);
    if (segment == Offset{}) return false;
    set_segment(segment_of(added), segment);
  }
  const auto stays = [&](PackedRow entry) {
    const bool in_tag = (bit >> kFirstTagBit) != 0;
    return ((in_tag ? entry.tag() << kFirstTagBit : hash_key(entry.row(arena_)->key())) & bit) == 0;
  };
  Bucket& old = bucket(added - bit);
  prefetch_line(bucket_at(bucket((added + 4) % bit).overflow()));

  const std::scoped_lock lock(writers_[added % kStripes]);
  unpack(old);
  const auto leaving = std::partition(unpacked_.begin(), unpacked_.end(), stays);
  const std::scoped_lock moving(moves_[added % kStripes]);
  // Packing cannot run out of spares: the two new chains need no more overflow buckets than the old
  // chain had.
  pack(bucket(added), {leaving, unpacked_.end()});
  pack(old, {unpacked_.begin(), leaving});
  unpacked_.clear();
  buckets_.store(added + 1, std::memory_order_release);
  return true;
}

bool HashTable::merge_one(Allocator& allocator) {
  // Get spares first: the merged chain may need two more overflow buckets than the two chains had.
  while (spare_buckets_.size() < 2) {
    const Offset spare = allocator.allocate(kOverflowBucketClass, Budget::kHeadroom);
    if (spare == Offset{}) return false;
    spare_buckets_.push_back(spare);
  }
  const uint64_t removed = buckets_.load() - 1;
  Bucket& kept = bucket(removed - std::bit_floor(removed));

  const std::scoped_lock lock(writers_[removed % kStripes]);
  unpack(kept);
  unpack(bucket(removed));
  const std::scoped_lock moving(moves_[removed % kStripes]);
  pack(kept, unpacked_);
  unpacked_.clear();
  drop_last_bucket(allocator);
  return true;
}

void HashTable::drop_last_bucket(Allocator& allocator) {
  const uint64_t removed = buckets_.load() - 1;
  buckets_.store(removed, std::memory_order_release);
  const size_t segment = segment_of(removed);
  if (removed == first_bucket_of(segment)) {
    allocator.free(segment_class(segment), segments_[segment]);
  }
}

// Adds a chain's rows to `unpacked_`, and its overflow buckets to the spares.
void HashTable::unpack(const Bucket& chain) {
  for (const Bucket* bucket = &chain; bucket != nullptr; bucket = bucket_at(bucket->overflow())) {
    if (bucket != &chain) spare_buckets_.push_back(arena_.offset_of(bucket));
    for (size_t slot = 0; slot < Bucket::kSlots; ++slot) {
      if (const PackedRow entry = bucket->get(slot); entry.has_row()) unpacked_.push_back(entry);
    }
  }
}

// Overwrites a chain, taking overflow buckets from the spares.
void HashTable::pack(Bucket& chain, std::span<const PackedRow> entries) {
  Bucket* bucket = &chain;
  for (; entries.size() > Bucket::kSlots; entries = entries.subspan(Bucket::kLinkSlot)) {
    TACTUS_CHECK(!spare_buckets_.empty());
    for (size_t slot = 0; slot < Bucket::kLinkSlot; ++slot) bucket->set(slot, entries[slot]);
    bucket->set(Bucket::kLinkSlot, Bucket::link_to(spare_buckets_.back()));
    bucket = bucket_at(spare_buckets_.back());
    spare_buckets_.pop_back();
  }
  for (size_t slot = 0; slot < Bucket::kSlots; ++slot) {
    bucket->set(slot, slot < entries.size() ? entries[slot] : PackedRow());
  }
}

void HashTable::free_spares(Allocator& allocator) {
  for (const Offset spare : spare_buckets_) allocator.free(kOverflowBucketClass, spare);
  spare_buckets_.clear();
}

bool HashTable::dismantle(Allocator& allocator) {
  for (unsigned step = 0; step < kBucketsPerDismantle && buckets_.load() != 0; ++step) {
    unpack(bucket(buckets_.load() - 1));
    drop_last_bucket(allocator);
  }
  for (const PackedRow entry : unpacked_) prefetch_line(entry.row(arena_));
  for (const PackedRow entry : unpacked_) free_row(allocator, *entry.row(arena_));
  unpacked_.clear();
  free_spares(allocator);
  return buckets_.load() != 0;
}

}  // namespace tactus
