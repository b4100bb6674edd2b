#include "server/store/store.h"

#include "common/bytes.h"
#include "server/store/btree.h"
#include "server/store/hash_table.h"

namespace tactus {
namespace {

constexpr size_t kFirstCacheSlots = 64;

std::unique_ptr<Index> make_index(Arena& arena, IndexKind kind) {
  if (kind == IndexKind::kHash) return std::make_unique<HashTable>(arena);
  return std::make_unique<BTree>(arena);
}

}  // namespace

std::string WalkCursor::encode() const {
  Buffer bytes;
  bytes.put_fixed<uint8_t>(done ? 1 : 0);
  bytes.put_varint(next_position);
  bytes.put_sized(next_key);
  return std::string(bytes.view());
}

std::optional<WalkCursor> WalkCursor::decode(std::string_view bytes) {
  Reader reader(bytes);
  const auto done = reader.fixed<uint8_t>();
  const uint64_t position = reader.varint();
  const std::string_view key = reader.sized();
  if (!reader.ok() || !reader.empty() || done > 1 || position > kPositions ||
      key.size() > kMaxRowSlotBytes) {
    return std::nullopt;
  }
  return WalkCursor{done == 1, position, std::string(key)};
}

Index& Store::index(TableId table, PartitionId partition) {
  const std::scoped_lock lock(mutex_);
  std::unique_ptr<Index>& index = indexes_[{table, partition}];
  if (!index) index = make_index(arena_, index_kind_of(table));
  return *index;
}

std::vector<StoredIndex> Store::indexes() const {
  const std::scoped_lock lock(mutex_);
  std::vector<StoredIndex> all;
  all.reserve(indexes_.size());
  for (const auto& [name, index] : indexes_) all.push_back({name.first, name.second, index.get()});
  return all;
}

template <typename Predicate>
void Store::discard_if(Predicate chosen) {
  const std::scoped_lock lock(mutex_);
  for (auto& [name, index] : indexes_) {
    if (chosen(name.first, name.second)) discarded_.push_back(std::move(index));
  }
  std::erase_if(indexes_, [](const auto& entry) { return entry.second == nullptr; });
  any_discarded_ = !discarded_.empty();
}

void Store::discard_partition(PartitionId partition) {
  discard_if([&](TableId, PartitionId candidate) { return candidate == partition; });
}

void Store::discard_table(TableId table) {
  discard_if([&](TableId candidate, PartitionId) { return candidate == table; });
}

bool Store::free_discarded(Allocator& allocator) {
  if (!dismantling_) {
    if (!any_discarded_) return false;
    const std::scoped_lock lock(mutex_);
    dismantling_ = std::move(discarded_.back());
    discarded_.pop_back();
    any_discarded_ = !discarded_.empty();
  }
  if (!dismantling_->dismantle(allocator)) dismantling_.reset();
  return true;
}

IndexCache::IndexCache(Store& store) : store_(store), slots_(kFirstCacheSlots) {}

IndexCache::Entry& IndexCache::add(TableId table, PartitionId partition) {
  if (entries_.size() >= slots_.size() / 4) {
    for (const Slot& slot : std::exchange(slots_, std::vector<Slot>(2 * slots_.size()))) {
      if (slot.entry != nullptr) slot_for(slot.name) = slot;
    }
  }
  Entry& entry = entries_.emplace_back(Entry{&store_.index(table, partition)});
  slot_for(name_of(table, partition)) = {name_of(table, partition), &entry, entry.index};
  return entry;
}

void IndexCache::clear() {
  std::ranges::fill(slots_, Slot{});
  entries_.clear();
}

}  // namespace tactus
