#include "server/txn/cache/copies.h"

#include "common/log.h"
#include "common/routing.h"

namespace tactus {
namespace {

// A holder counts from before it asked and a primary from after, so only the rates of their clocks
// matter. The holder gives up this share of the lease for them.
constexpr int kLeasePerMargin = 8;

// Of the lists and maps, when these are half empty.
constexpr size_t kBytesPerCopy = 192;
constexpr size_t kBytesPerRow = 88;

}  // namespace

PageCopies::PageCopies(const ClusterSettings& settings, CacheMeters& meters)
    : retains_(settings.cache == CacheKind::kRetained),
      most_bytes_(settings.cache_size),
      lease_(settings.cache_lease - settings.cache_lease / kLeasePerMargin),
      meters_(meters) {
  meters_.bytes = 0;
}

std::optional<PageCopies::Hit> PageCopies::find(const LockName& row, std::string_view key,
                                                Instant now, Buffer& value) {
  const std::lock_guard lock(mutex_);
  const std::optional<Hit> hit = look_up(row, key, now, value);
  ++(hit ? meters_.hits : meters_.misses);
  return hit;
}

std::optional<PageCopies::Hit> PageCopies::look_up(const LockName& row, std::string_view key,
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
  copies_.splice(copies_.begin(), copies_, copy);
  return Hit{state, copy->header};
}

bool PageCopies::retains(const LockName& row, std::string_view key, Stamp stamp, Instant now) {
  const std::lock_guard lock(mutex_);
  const auto found = places_.find(row);
  if (found == places_.end() || !is_usable(*found->second.copy, now)) return false;
  Reader in(std::string_view(found->second.copy->rows).substr(found->second.offset));
  return in.fixed<RowState>().stamp == stamp && in.sized() == key;
}

bool PageCopies::lease_holds(NodeId primary, uint64_t generation, Instant now) {
  const std::lock_guard lock(mutex_);
  const Lease& lease = leases_[raw(primary)];
  return lease.generation == generation && now < lease.end;
}

PageRequest PageCopies::begin_request(Instant now) {
  const std::lock_guard lock(mutex_);
  return {recalls_heard_, now};
}

void PageCopies::keep(NodeId primary, const LockName& row, const PageRequest& request,
                      std::string_view page) {
  Reader in(page);
  const auto header = in.fixed<PageHeader>();
  TACTUS_CHECK(in.ok());
  const std::lock_guard lock(mutex_);
  renew(primary, header.generation, request.sent);
  if (header.copy.page == 0 || last_recall_of(header.copy.page) > request.recalls_heard) return;
  if (const auto older = by_page_.find(header.copy.page); older != by_page_.end())
    evict(older->second);

  Copy& copy = copies_.emplace_front(Copy{header, primary, std::string(in.rest())});
  by_page_[header.copy.page] = copies_.begin();
  for (in = Reader(copy.rows); !in.empty(); in.sized()) {
    const size_t offset = copy.rows.size() - in.rest().size();
    in.take(sizeof(RowState));
    copy.names.push_back(LockName::of_row(row.table, row.partition, hash_key(in.sized())));
    places_[copy.names.back()] = {copies_.begin(), offset};
  }
  TACTUS_CHECK(in.ok());
  for (meters_.bytes += bytes_of(copy); meters_.bytes > most_bytes_;)
    evict(std::prev(copies_.end()));
}

void PageCopies::drop_page(uint64_t page) {
  const std::lock_guard lock(mutex_);
  last_recall_of(page) = ++recalls_heard_;
  const auto found = by_page_.find(page);
  if (found == by_page_.end()) return;
  evict(found->second);
  ++meters_.recalls;
}

void PageCopies::drop_row(uint64_t page, const LockName& row) {
  const std::lock_guard lock(mutex_);
  last_recall_of(page) = ++recalls_heard_;
  meters_.recalls += places_.erase(row);
}

size_t PageCopies::bytes_of(const Copy& copy) {
  return kBytesPerCopy + copy.rows.size() + kBytesPerRow * copy.names.size();
}

bool PageCopies::is_usable(const Copy& copy, Instant now) const {
  const Lease& lease = leases_[raw(copy.primary)];
  return !retains_ || (copy.header.generation == lease.generation && now < lease.end);
}

void PageCopies::renew(NodeId primary, uint64_t generation, Instant asked) {
  Lease& lease = leases_[raw(primary)];
  if (generation > lease.generation ||
      (generation == lease.generation && asked + lease_ > lease.end))
    lease = {generation, asked + lease_, asked + lease_ / 2};
}

// A row may since have come again, in a page that its primary formed after forgetting this one.
void PageCopies::evict(Copies::iterator copy) {
  for (const LockName& name : copy->names) {
    const auto found = places_.find(name);
    if (found != places_.end() && found->second.copy == copy) places_.erase(found);
  }
  by_page_.erase(copy->header.copy.page);
  meters_.bytes -= bytes_of(*copy);
  copies_.erase(copy);
}

}  // namespace tactus
