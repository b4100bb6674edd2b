// What a peer needs to search a hash table with one-sided READs. It does no I/O itself.
#pragma once

#include <array>
#include <cstdint>
#include <span>

#include "server/store/index.h"

namespace tactus {

inline constexpr size_t kBucketBytes = 64;

// Where a hash table's buckets are. Trivially copyable, and of a fixed size. It goes stale when the
// table is resized, after which a search by it finds nothing or a wrong row, but stays in the
// arena.
struct HashShape {
  // False for a default shape.
  bool known() const;
  Offset bucket_of(uint64_t hash) const;
};

// `index` is a hash table.
HashShape shape_of(const Index& index);

struct BucketMatches {
  std::array<RowLocation, 8> rows;  // Each may hold the key; the caller checks the row itself.
  size_t count = 0;
  Offset overflow{};  // The chain's next bucket, if any.
};

// Decodes a fetched bucket. Whatever the bytes are, each offset that it returns lies in the arena,
// and each row location is the start of a row's slot.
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
};

}  // namespace tactus
