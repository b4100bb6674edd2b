#include "server/store/remote_hash.h"

#include <algorithm>
#include <cstring>
#include <type_traits>

#include "common/log.h"
#include "common/random.h"
#include "server/store/hash_table.h"

namespace tactus {
namespace {

static_assert(std::is_trivially_copyable_v<HashShape>);

uint64_t fingerprint_of(NodeId node, TableId table, uint64_t hash) {
  return mix(hash + mix(uint64_t{raw(node)} << 32 | raw(table)));
}

}  // namespace

Offset HashShape::bucket_of(uint64_t hash) const {
  const uint64_t bucket = bucket_number(hash, std::clamp(buckets, uint64_t{1}, kMaxBuckets));
  return bucket_offset(segments[segment_of(bucket)], bucket);
}

HashShape shape_of(const Index& index) {
  TACTUS_CHECK(index.kind() == IndexKind::kHash);
  return static_cast<const HashTable&>(index).shape();
}

BucketMatches match_bucket(std::span<const char, kBucketBytes> bucket, uint64_t hash) {
  std::array<uint64_t, Bucket::kSlots> words;
  std::memcpy(words.data(), bucket.data(), kBucketBytes);
  BucketMatches matches;
  for (const uint64_t word : words) {
    const PackedRow entry(word);
    if (entry.tag() != tag_of(hash) || entry.location().slot_size < sizeof(Row)) continue;
    matches.rows[matches.count++] = entry.location();
  }
  matches.overflow = Bucket::target_of(PackedRow(words[Bucket::kLinkSlot]));
  return matches;
}

LocationCache::LocationCache(size_t entries)
    : set_count_((entries + Set().entries.size() - 1) / Set().entries.size()) {}

size_t LocationCache::set_of(uint64_t fingerprint) const {
  return static_cast<size_t>(static_cast<__uint128_t>(fingerprint) * set_count_ >> 64);
}

RowLocation LocationCache::find(NodeId node, TableId table, uint64_t hash) const {
  if (sets_.empty()) return {};
  const uint64_t fingerprint = fingerprint_of(node, table, hash);
  for (const Entry& entry : sets_[set_of(fingerprint)].entries) {
    if (entry.fingerprint == fingerprint) return PackedRow(entry.location).location();
  }
  return {};
}

void LocationCache::remember(NodeId node, TableId table, uint64_t hash, RowLocation location) {
  if (set_count_ == 0) return;
  sets_.resize(set_count_);
  forget(node, table, hash);
  const uint64_t fingerprint = fingerprint_of(node, table, hash);
  auto& entries = sets_[set_of(fingerprint)].entries;
  std::shift_right(entries.begin(), entries.end(), 1);
  entries.front() = {fingerprint, PackedRow(location, 0).word()};
}

void LocationCache::forget(NodeId node, TableId table, uint64_t hash) {
  if (sets_.empty()) return;
  const uint64_t fingerprint = fingerprint_of(node, table, hash);
  auto& entries = sets_[set_of(fingerprint)].entries;
  std::ranges::fill(std::ranges::remove(entries, fingerprint, &Entry::fingerprint), Entry{});
}

void LocationCache::clear() { sets_.clear(); }

}  // namespace tactus
