#include "server/cache/cached_pages.h"

#include "common/log.h"
#include "common/routing.h"

namespace tactus {
namespace {

// A holder times its lease from before it asked, and the primary from after, so only a difference
// in their clocks' rates can mislead them. To allow for that the holder gives up one part in this
// many.
constexpr int kLeasePerMargin = 8;

// The memory that the lists and maps take for each entry, when the maps are half empty.
constexpr size_t kBytesPerCopy = 192;
constexpr size_t kBytesPerRow = 88;

}  // namespace

CachedPages::CachedPages(const ClusterSettings& settings, CacheMetrics& metrics,
                         MemoryBudget* memory)
    : retains_(settings.cache == CacheKind::kRetained),
      most_bytes_(memory == nullptr
                      ? settings.cache_size
                      : std::min(settings.cache_size, allowance::cache(memory->limit()) / 2)),
      lease_(settings.cache_lease - settings.cache_lease / kLeasePerMargin),
      metrics_(metrics),
      reported_(memory, MemoryUse::kCache) {
  metrics_.bytes = 0;
}

std::optional<CachedPages::Hit> CachedPages::find(const RowName& row, std::string_view key,
                                                  Instant now, Buffer& value) {
  const std::lock_guard lock(mutex_);
  const std::optional<Hit> hit = look_up(row, key, now, value);
  ++(hit ? metrics_.hits : metrics_.misses);
  return hit;
}

std::optional<CachedPages::Hit> CachedPages::look_up(const RowName& row, std::string_view key,
                                                     Instant now, Buffer& value) {
  const auto found = places_.find(row);
  if (found == places_.end() || !is_usable(*found->second.copy, now)) return std::nullopt;
  const auto [copy, offset] = found->second;
  if (Lease& lease = leases_[raw(copy->primary)]; retains_ && now >= lease.renew_at) {
    lease.renew_at = now + lease_ / kLeasePerMargin;
    return std::nullopt;
  }
  Reader in(std::string_view(copy->rows).substr(offset));
  const auto state = in.fixed<RowState>();
  if (in.sized() != key) return std::nullopt;
  value.clear();
  value.put_raw(in.sized());
  pages_.splice(pages_.begin(), pages_, copy);
  return Hit{state, copy->header};
}

bool CachedPages::retains(const RowName& row, std::string_view key, Stamp stamp, Instant now) {
  const std::lock_guard lock(mutex_);
  const auto found = places_.find(row);
  if (found == places_.end() || !is_usable(*found->second.copy, now)) return false;
  Reader in(std::string_view(found->second.copy->rows).substr(found->second.offset));
  return in.fixed<RowState>().stamp == stamp && in.sized() == key;
}

bool CachedPages::lease_holds(NodeId primary, uint64_t generation, Instant now) {
  const std::lock_guard lock(mutex_);
  const Lease& lease = leases_[raw(primary)];
  return lease.generation == generation && now < lease.end;
}

PageRequest CachedPages::begin_request(Instant now) {
  const std::lock_guard lock(mutex_);
  return {recalls_heard_, now};
}

void CachedPages::keep(NodeId primary, const RowName& row, const PageRequest& request,
                       std::string_view page) {
  Reader in(page);
  const auto header = in.fixed<PageHeader>();
  TACTUS_CHECK(in.ok());
  const std::lock_guard lock(mutex_);
  renew(primary, header.generation, request.sent);
  if (header.copy.page == 0 || last_recall_of(header.copy.page) > request.recalls_heard) return;
  if (const auto older = by_page_.find(header.copy.page); older != by_page_.end())
    evict(older->second);

  Copy& copy = pages_.emplace_front(Copy{header, primary, std::string(in.rest())});
  by_page_[header.copy.page] = pages_.begin();
  for (in = Reader(copy.rows); !in.empty(); in.sized()) {
    const size_t offset = copy.rows.size() - in.rest().size();
    in.take(sizeof(RowState));
    copy.names.push_back(RowName::of(row.table, row.partition, hash_key(in.sized())));
    places_[copy.names.back()] = {pages_.begin(), offset};
  }
  TACTUS_CHECK(in.ok());
  for (metrics_.bytes += bytes_of(copy); metrics_.bytes > most_bytes_;)
    evict(std::prev(pages_.end()));
  reported_.set(metrics_.bytes);
}

void CachedPages::drop_page(uint64_t page) {
  const std::lock_guard lock(mutex_);
  last_recall_of(page) = ++recalls_heard_;
  const auto found = by_page_.find(page);
  if (found == by_page_.end()) return;
  evict(found->second);
  ++metrics_.recalls;
}

void CachedPages::drop_row(uint64_t page, const RowName& row) {
  const std::lock_guard lock(mutex_);
  last_recall_of(page) = ++recalls_heard_;
  metrics_.recalls += places_.erase(row);
}

size_t CachedPages::bytes_of(const Copy& copy) {
  return kBytesPerCopy + copy.rows.size() + kBytesPerRow * copy.names.size();
}

bool CachedPages::is_usable(const Copy& copy, Instant now) const {
  const Lease& lease = leases_[raw(copy.primary)];
  return !retains_ || (copy.header.generation == lease.generation && now < lease.end);
}

void CachedPages::renew(NodeId primary, uint64_t generation, Instant asked) {
  Lease& lease = leases_[raw(primary)];
  if (generation > lease.generation ||
      (generation == lease.generation && asked + lease_ > lease.end))
    lease = {generation, asked + lease_, asked + lease_ / 2};
}

// A row is dropped only if it still points to this copy. It may have come again since, in a page
// that its primary formed after forgetting this one.
void CachedPages::evict(Copies::iterator copy) {
  for (const RowName& name : copy->names) {
    const auto found = places_.find(name);
    if (found != places_.end() && found->second.copy == copy) places_.erase(found);
  }
  by_page_.erase(copy->header.copy.page);
  reported_.set(metrics_.bytes -= bytes_of(*copy));
  pages_.erase(copy);
}

}  // namespace tactus
