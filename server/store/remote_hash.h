// What a peer needs to search a hash table with one-sided READs. It does no I/O itself.
#pragma once

#include <array>
#include <cstdint>
#include <span>
#include <vector>

#include "server/store/index.h"

namespace tactus {

// Where a hash table's buckets are. It is trivially copyable and of a fixed size. It goes stale
// when the table is resized; a search with a stale shape may find nothing or a wrong row, but never
// reads outside the arena.
struct HashShape {
  // False for a default shape.
  bool known() const { return buckets != 0; }
  Offset bucket_of(uint64_t hash) const;

  uint64_t buckets = 0;
  std::array<Offset, kMaxSegments> segments{};
};

// Returns the shape of `index`, which must be a hash table. The shape is not known() until the
// table has held a row.
HashShape shape_of(const Index& index);

struct BucketMatches {
  std::array<RowLocation, 8> rows;  // Each may hold the key; the caller checks the row itself.
  size_t count = 0;
  Offset overflow{};  // The chain's next bucket, if any.
};

// Decodes a fetched bucket. If its 8-byte words came from a bucket, however stale, each row
// location is the start of a row's slot and the overflow is a bucket; other bytes yield meaningless
// offsets. Rows move between buckets, so finding nothing does not prove that a key is absent, and a
// reader bounds the number of links that it follows.
BucketMatches match_bucket(std::span<const char, kBucketBytes> bucket, uint64_t hash);

// One thread's bounded memory of where peers keep rows. It needs no invalidation, because a reader
// checks the table and key of the row that it fetches.
class LocationCache {
 public:
  explicit LocationCache(size_t entries);

  RowLocation find(NodeId node, TableId table, uint64_t hash) const;
  void remember(NodeId node, TableId table, uint64_t hash, RowLocation location);
  void forget(NodeId node, TableId table, uint64_t hash);
  void clear();

 private:
  struct Entry {
    uint64_t fingerprint = 0;
    uint64_t location = 0;  // A PackedRow; zero in an unused entry.
  };
  struct alignas(kCacheLineBytes) Set {
    std::array<Entry, 4> entries;  // The newest first.
  };

  size_t set_of(uint64_t fingerprint) const;

  size_t set_count_;
  std::vector<Set> sets_;  // Empty until something is remembered.
};

}  // namespace tactus
