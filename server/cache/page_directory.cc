#include "server/cache/page_directory.h"

#include <algorithm>

namespace tactus {
namespace {

constexpr RowMask kAllRows = ~RowMask{0};

// The memory that the lists and the map take for each entry, when the map is half empty.
constexpr size_t kBytesPerPage = 160;
constexpr size_t kBytesPerRow = 104;

size_t bytes_of(size_t pages, size_t rows) { return pages * kBytesPerPage + rows * kBytesPerRow; }

void drop_empty(Holdings& holders) {
  holders.erase(std::remove_if(holders.begin(), holders.end(),
                               [](const Holding& holder) { return holder.rows == 0; }),
                holders.end());
}

}  // namespace

std::optional<PageVersion> PageDirectory::lend(const RowName& row, RowRef ref, Holding holder,
                                               Source source) {
  const std::lock_guard lock(mutex_);
  if (!places_.contains(row)) {
    if (places_.size() >= 2 * most_rows_ || bytes() + bytes_of(1, 1) > most_bytes_)
      return std::nullopt;  // make_room() is behind.
    form_page(row, ref, source.neighbours());
    reported_.set(bytes());
  }
  const Place place = places_.at(row);
  Page& page = *place.page;
  if (page.recalls > 0) return std::nullopt;
  pages_.splice(pages_.begin(), pages_, place.page);
  page.rows[place.index].ref = ref;  // The key may have been deleted and inserted again.
  for (size_t index = 0; index < page.rows.size(); ++index) {
    if (source.append(page.rows[index])) holder.rows |= RowMask{1} << index;
  }
  const auto known = std::ranges::find(page.holders, holder.node, &Holding::node);
  if (known == page.holders.end()) {
    page.holders.push_back(holder);
  } else {
    known->generation = std::max(known->generation, holder.generation);
    known->rows |= holder.rows;
  }
  return PageVersion{page.number, page.version};
}

void PageDirectory::form_page(const RowName& row, RowRef ref,
                              const std::vector<PageRow>& neighbours) {
  Page& page = pages_.emplace_front(Page{++pages_formed_ << 16 | raw(partition_), row.table});
  page.rows.reserve(std::min(neighbours.size() + 1, kMaxPageRows));
  const auto add = [&](const PageRow& member) {
    const RowName name = RowName::of(row.table, partition_, member.key_hash);
    if (page.rows.size() < kMaxPageRows && bytes() + kBytesPerRow <= most_bytes_ &&
        places_.try_emplace(name, Place{pages_.begin(), page.rows.size()}).second)
      page.rows.push_back(member);
  };
  add({row.key_hash, ref});
  for (const PageRow& neighbour : neighbours) add(neighbour);
}

bool PageDirectory::is_current(const RowName& row, PageVersion copy) {
  const std::lock_guard lock(mutex_);
  const auto found = places_.find(row);
  if (found == places_.end() || found->second.page->number != copy.page) return false;
  const auto [page, index] = found->second;
  pages_.splice(pages_.begin(), pages_, page);
  return (scheme_ == CacheKind::kPage ? page->version : page->rows[index].changed_at) <=
         copy.version;
}

std::optional<Recall> PageDirectory::outdate(const RowName& row) {
  const std::lock_guard lock(mutex_);
  const auto found = places_.find(row);
  if (found == places_.end()) return std::nullopt;
  const auto [page, index] = found->second;
  page->rows[index].changed_at = ++page->version;
  return begin_recall(*page, row, scheme_ == CacheKind::kPage ? kAllRows : RowMask{1} << index);
}

std::optional<Recall> PageDirectory::make_room() {
  const std::lock_guard lock(mutex_);
  while (is_crowded()) {
    const auto oldest = std::prev(pages_.end());
    auto recall =
        begin_recall(*oldest, RowName::of_whole_page(oldest->table, partition_), kAllRows);
    if (oldest->recalls > 0) {
      pages_.splice(pages_.begin(), pages_, oldest);
      if (recall) {
        ++leaving_pages_;
        leaving_rows_ += oldest->rows.size();
      }
      return recall;
    }
    forget(oldest);
    if (recall) return recall;
  }
  return std::nullopt;
}

// Without retained locks the holders are only told, so they lose the rows at once.
std::optional<Recall> PageDirectory::begin_recall(Page& page, const RowName& row, RowMask rows) {
  const bool retains = scheme_ == CacheKind::kRetained;
  Recall recall{page.number, row};
  for (Holding& holder : page.holders) {
    if ((holder.rows & rows) == 0) continue;
    recall.holders.push_back(holder);
    if (!retains) holder.rows &= ~rows;
  }
  drop_empty(page.holders);
  if (recall.holders.empty()) return std::nullopt;
  if (!retains) return recall;
  ++page.recalls;
  for (const PageRow& each : page.rows) recall.key_hashes.push_back(each.key_hash);
  return recall;
}

void PageDirectory::end_recall(const Recall& recall) {
  const std::lock_guard lock(mutex_);
  const auto page =
      places_.at(RowName::of(recall.row.table, partition_, recall.key_hashes.front())).page;
  for (Holding& holder : page->holders) {
    const auto answer = std::ranges::find(recall.holders, holder.node, &Holding::node);
    if (answer != recall.holders.end()) holder.rows &= answer->rows;
  }
  drop_empty(page->holders);
  --page->recalls;
  if (recall.row.is_row()) return;
  --leaving_pages_;
  leaving_rows_ -= page->rows.size();
  if (page->recalls == 0 && page->holders.empty()) forget(page);
}

void PageDirectory::forget(Pages::iterator page) {
  for (const PageRow& row : page->rows)
    places_.erase(RowName::of(page->table, partition_, row.key_hash));
  pages_.erase(page);
  reported_.set(bytes());
}

size_t PageDirectory::bytes() const { return bytes_of(pages_.size(), places_.size()); }

// An eighth of the bytes is kept free, so that pages can be lent while others are being called
// back.
bool PageDirectory::is_crowded() const {
  return places_.size() > most_rows_ + leaving_rows_ ||
         bytes() > most_bytes_ - most_bytes_ / 8 + bytes_of(leaving_pages_, leaving_rows_);
}

}  // namespace tactus
