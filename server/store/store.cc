#include "server/store/store.h"

#include "common/bytes.h"
#include "server/store/btree.h"
#include "server/store/hash_table.h"

namespace tactus {
namespace {

constexpr size_t kFirstCacheSlots = 64;

std::shared_ptr<Index> make_index(Arena& arena, IndexKind kind) {
  if (kind == IndexKind::kHash) return std::make_shared<HashTable>(arena);
  return std::make_shared<BTree>(arena);
}

// The index's object, and roughly its entries in the store and in a worker's cache.
uint64_t heap_bytes_of(const Index& index) {
  return (index.kind() == IndexKind::kHash ? sizeof(HashTable) : sizeof(BTree)) + 512;
}

bool is_empty(const Index& index) {
  std::array<RowRef, 256> rows;
  for (WalkCursor cursor; !cursor.done;) {
    if (index.walk(cursor, rows) != 0) return false;
  }
  return true;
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

std::shared_ptr<Index> Store::share(TableId table, PartitionId partition) {
  const std::scoped_lock lock(mutex_);
  std::shared_ptr<Index>& index = indexes_[{table, partition}];
  if (!index) {
    index = make_index(arena_, index_kind_of(table));
    heap_bytes_ += heap_bytes_of(*index);
    ++indexes_made_;
  }
  return index;
}

std::vector<StoredIndex> Store::indexes() const {
  const std::scoped_lock lock(mutex_);
  std::vector<StoredIndex> all;
  all.reserve(indexes_.size());
  for (const auto& [name, index] : indexes_) all.push_back({name.first, name.second, index});
  return all;
}

Store::Indexes::iterator Store::discard(Indexes::iterator entry) {
  heap_bytes_ -= heap_bytes_of(*entry->second);
  discarded_.push_back(std::move(entry->second));
  any_discarded_ = true;
  return indexes_.erase(entry);
}

void Store::discard_partition(PartitionId partition) {
  const std::scoped_lock lock(mutex_);
  for (auto entry = indexes_.begin(); entry != indexes_.end();)
    entry = entry->first.second == partition ? discard(entry) : std::next(entry);
}

// With the mutex held and no other holder, nobody can be inserting. The copy makes the count's last
// change visible here, with all that its thread did to the index before.
bool Store::retire_if_empty(TableId table, PartitionId partition) {
  const std::scoped_lock lock(mutex_);
  const auto entry = indexes_.find({table, partition});
  if (entry == indexes_.end()) return true;
  if (std::shared_ptr<Index>(entry->second).use_count() > 2) {
    ++cache_generation_;
    return false;
  }
  if (!is_empty(*entry->second)) return false;
  discard(entry);
  return true;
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
  Entry& entry = entries_.emplace_back(Entry{store_.share(table, partition)});
  slot_for(name_of(table, partition)) = {name_of(table, partition), &entry, entry.index.get()};
  return entry;
}

void IndexCache::clear() {
  generation_ = store_.cache_generation();
  slots_ = std::vector<Slot>(kFirstCacheSlots);
  entries_.clear();
  former_entries_.clear();
}

bool IndexCache::refresh() {
  former_entries_.clear();
  if (generation_ == store_.cache_generation()) return false;
  std::deque<Entry> entries;
  entries.swap(entries_);
  clear();
  former_entries_.swap(entries);
  return true;
}

}  // namespace tactus
