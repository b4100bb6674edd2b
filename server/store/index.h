// One partition of one table: a map from keys to rows.
#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <string_view>

#include "server/store/arena.h"
#include "server/store/prefetches.h"
#include "server/store/row.h"
#include "tactus/table.h"

namespace tactus {

// A key with its hash_key().
struct HashedKey {
  std::string_view bytes;
  uint64_t hash = 0;
};

// Where one thread last was in one index, so that a nearby key skips the descent. Never wrong, at
// worst useless.
struct IndexHint {
  // Keys that start differently, as those of different tenants or queues do, get different places,
  // so that streams which take turns keep their leaves.
  static constexpr size_t kStreams = 16;

  std::array<uint32_t, kStreams> key_leaf{};   // Of the last find or insert.
  std::array<uint32_t, kStreams> scan_leaf{};  // Where the last scan began.
};

// A place in a walk over a whole index. It means the same in every copy of the partition.
struct WalkCursor {
  // For messages, not for storing. decode() yields nothing for bytes that are no cursor.
  std::string encode() const;
  static std::optional<WalkCursor> decode(std::string_view bytes);

  static constexpr uint64_t kPositions = uint64_t{1} << 32;

  bool done = false;

  // The rest is the index's: the lowest place that it has not yet passed.
  uint64_t next_position = 0;  // In a hash table; at most kPositions.
  std::string next_key;
};

// Thread-safe. Readers write nothing, never allocate and make no system call. An index holds
// tombstones and placeholders like any other row, and never looks at a lock word or a stamp.
class Index {
 public:
  explicit Index(IndexKind kind) : kind_(kind) {}
  virtual ~Index() = default;

  IndexKind kind() const { return kind_; }

  virtual RowRef find(HashedKey key, IndexHint& hint) const = 0;

  // Adds `fresh` unless the key has a row, and returns whichever is in the index. A null result
  // means that there was no memory. The insertion is sequentially consistent: it comes before the
  // caller's later loads.
  virtual RowRef insert(HashedKey key, Row& fresh, Allocator& allocator, Budget budget,
                        IndexHint& hint) = 0;

  // Takes out a row that is in the index, and frees nodes that become empty. Needs no memory.
  virtual void erase(const Row& row, Allocator& allocator) = 0;

  // Puts `copy`, which has the same key, in the place of a row that is in the index.
  virtual void replace(const Row& row, Row& copy) = 0;

  // Moves some of the index's own blocks out of the spans that are being emptied, and joins sparse
  // ones. Call it until the cursor is done. The allocator should have no cache.
  virtual void compact(WalkCursor& cursor, const Evacuation& evacuation, Allocator& allocator) = 0;

  // B+trees only. Fills `out` with the first rows of the range in its direction, prefetching them,
  // and returns how many; fewer than fit only at the range's end. Ignores `range.limit`. It misses
  // no row that is in the index throughout the call.
  virtual size_t scan(const Range& range, std::span<RowRef> out, IndexHint& hint) const = 0;

  // The next rows of a walk, in any order; `out` holds at least 256. Over the walk it yields
  // exactly once each row that is in the index throughout, even if the index grows or shrinks.
  // The call that sets `cursor.done` may yield rows too. The cursor may allocate, to keep a key. A
  // caller that must not miss a row that has moved repeats the call, from the same cursor, if it
  // finds one freed.
  virtual size_t walk(WalkCursor& cursor, std::span<RowRef> out) const = 0;

  // The rows of the key's hash bucket or leaf, as many as fit; returns how many.
  virtual size_t page_of(HashedKey key, std::span<RowRef> out) const = 0;

  // Frees some rows and nodes of an index that nobody will use again; false once none are left.
  virtual bool dismantle(Allocator& allocator) = 0;

 private:
  IndexKind kind_;

 public:
  // The logical time up to which readers rely on absent keys staying absent, as a Version. The
  // index only stores it.
  alignas(64) std::atomic<uint64_t> gap_rts = 0;
};

struct Probe {
  const Index* index = nullptr;
  HashedKey key;
  RowRef found;
};

// What a thread can do between the steps of a search, while it waits for memory. That work may
// change the indexes, and may add to the prefetches or issue them.
class OtherWork {
 public:
  virtual void run_meanwhile() = 0;

 protected:
  ~OtherWork() = default;
};

// Index::find() for each probe, with their cache misses overlapped and the rows' slots prefetched.
void find_all(std::span<Probe> probes, Prefetches& burst, OtherWork* other_work);
void find_all(std::span<Probe> probes);

}  // namespace tactus
