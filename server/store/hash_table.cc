// Reading a hash table.
#include "server/store/hash_table.h"

#include <utility>

#include "common/log.h"
#include "common/routing.h"
#include "server/store/row_access.h"

namespace tactus {
namespace {

// A walk goes in order of position: the low half of the hash with its bits reversed. A bucket holds
// one run of positions, which a split cuts in two, so no resize moves a row across the cursor.
constexpr uint64_t kPositions = WalkCursor::kPositions;

// Converts a hash to its position, or a position back to the low half of a hash.
constexpr uint64_t reversed(uint64_t hash) {
  uint32_t bits = __builtin_bswap32(static_cast<uint32_t>(hash));
  bits = (bits & 0x0f0f0f0f) << 4 | (bits >> 4 & 0x0f0f0f0f);
  bits = (bits & 0x33333333) << 2 | (bits >> 2 & 0x33333333);
  return (bits & 0x55555555) << 1 | (bits >> 1 & 0x55555555);
}

// How many positions a bucket holds.
constexpr uint64_t run_length(uint64_t bucket, uint64_t buckets) {
  const uint64_t unsplit = std::bit_floor(buckets);
  const bool split = bucket % unsplit < buckets - unsplit;
  return kPositions / (split ? 2 * unsplit : unsplit);
}

// Picks, of the rows that it is offered, the first at or after a cursor. Keys break ties.
class NextRow {
 public:
  explicit NextRow(const WalkCursor& cursor) : from_(cursor.next_position, cursor.next_key) {}

  void offer(RowRef ref) {
    if (!copy_key(ref, offered_.second)) return;
    offered_.first = reversed(hash_key(offered_.second));
    if (offered_ < from_ || (row_ && offered_ >= place_)) return;
    row_ = ref;
    place_.swap(offered_);
  }

  RowRef row() const { return row_; }
  void pass(WalkCursor& cursor) const {
    cursor.next_position = place_.first;
    cursor.next_key.assign(place_.second).push_back('\0');
  }

 private:
  using Place = std::pair<uint64_t, std::string>;

  Place from_;
  Place offered_;
  Place place_;
  RowRef row_;
};

}  // namespace

RowRef HashTable::find(HashedKey key) const {
  const SequenceLock& moves = moves_[key.hash % kStripes];
  for (;;) {
    const uint64_t seen = moves.begin_read();
    RowRef found;
    for (const Bucket* bucket = chain_of(key.hash); bucket != nullptr;) {
      for (unsigned slots = bucket->slots_tagged(tag_of(key.hash)); slots != 0 && !found;
           slots &= slots - 1) {
        bucket->get(std::countr_zero(slots)).prefetch(arena_);
        match(bucket->slots[std::countr_zero(slots)], key, found);
      }
      if (found || !moves.unchanged(seen)) break;
      // Read the link after the slots: an insert that turns the last slot into a link has first
      // moved that slot's row into the new overflow bucket.
      bucket = bucket_at(bucket->overflow());
    }
    if (moves.unchanged(seen)) return found;
  }
}

size_t HashTable::scan(const Range& /*range*/, std::span<RowRef> /*out*/,
                       IndexHint& /*hint*/) const {
  invariant_broken("only a B+tree is scanned", __FILE__, __LINE__);
}

// Calls visit(RowRef) for each row of a chain. False if rows moved meanwhile.
template <typename Visit>
bool HashTable::visit_chain(const Bucket* chain, const SequenceLock& moves, uint64_t seen,
                            Visit visit) const {
  while (chain != nullptr) {
    PackedRow entry;
    for (size_t slot = 0; slot < Bucket::kSlots;) {
      entry = chain->get(slot);
      if (entry.has_row()) {
        Row* row = entry.row(arena_);
        const RowRef ref{row, row->incarnation.load(std::memory_order_acquire)};
        if (chain->get(slot).word() != entry.word()) continue;
        if (ref.incarnation == 0) return false;  // It was read from released memory.
        visit(ref);
      }
      ++slot;
    }
    if (!moves.unchanged(seen)) return false;
    chain = bucket_at(Bucket::target_of(entry));
  }
  return true;
}

// Puts the rows of the chain at the cursor in `out`, advances the cursor and returns their number.
// If they do not fit and `may_defer` is set, returns 0 and leaves the cursor where it was.
std::optional<size_t> HashTable::walk_chain(WalkCursor& cursor, std::span<RowRef> out,
                                            bool may_defer) const {
  const uint64_t hash = reversed(cursor.next_position);
  const SequenceLock& moves = moves_[hash % kStripes];
  const uint64_t seen = moves.begin_read();
  const uint64_t buckets = buckets_.load();
  const uint64_t number = bucket_number(hash, buckets);
  const uint64_t run = run_length(number, buckets);

  if (cursor.next_position % run == 0 && cursor.next_key.empty()) {
    size_t count = 0;
    const auto collect = [&](RowRef ref) {
      if (count++ < out.size()) out[count - 1] = ref;
    };
    if (!visit_chain(&bucket(number), moves, seen, collect)) return std::nullopt;
    if (count <= out.size()) {
      cursor.next_position += run;
      return count;
    }
    if (may_defer) return 0;
  }

  // A merge has left the cursor inside a chain, or the chain is huge: go a row at a time.
  NextRow next(cursor);
  if (!visit_chain(&bucket(number), moves, seen, [&](RowRef ref) { next.offer(ref); })) {
    return std::nullopt;
  }
  if (!next.row()) {
    cursor.next_position += run - cursor.next_position % run;
    cursor.next_key.clear();
    return 0;
  }
  next.pass(cursor);
  out[0] = next.row();
  return 1;
}

// The order of a walk is scattered in memory, so fetch buckets well ahead, and then their rows.
void HashTable::prefetch_for_walk(uint64_t position) const {
  const uint64_t run = kPositions / std::bit_floor(buckets_.load());
  prefetch_line(chain_of(reversed(position + 8 * run)));
  const Bucket& soon = *chain_of(reversed(position + 3 * run));
  for (size_t slot = 0; slot < Bucket::kSlots; ++slot) {
    prefetch_line(&soon.get(slot).row(arena_)->incarnation);
  }
}

size_t HashTable::walk(WalkCursor& cursor, std::span<RowRef> out) const {
  if (cursor.done || buckets_.load() == 0) cursor.next_position = kPositions;
  size_t count = 0;
  while (cursor.next_position < kPositions && count < out.size()) {
    const uint64_t position = cursor.next_position;
    prefetch_for_walk(position);
    const std::optional<size_t> added = walk_chain(cursor, out.subspan(count), count != 0);
    if (added == 0 && cursor.next_position == position) break;
    count += added.value_or(0);
  }
  cursor.done = cursor.next_position == kPositions;
  return count;
}

size_t HashTable::page_of(HashedKey key, std::span<RowRef> out) const {
  const SequenceLock& moves = moves_[key.hash % kStripes];
  for (;;) {
    const uint64_t seen = moves.begin_read();
    size_t count = 0;
    const auto collect = [&](RowRef ref) {
      if (count < out.size()) out[count++] = ref;
    };
    if (visit_chain(chain_of(key.hash), moves, seen, collect)) return count;
  }
}

HashShape HashTable::shape() const {
  HashShape shape{.buckets = buckets_.load()};
  for (size_t i = 0; i < kMaxSegments && first_bucket_of(i) < shape.buckets; ++i) {
    shape.segments[i] = segments_[i].load();
  }
  return shape;
}

}  // namespace tactus
