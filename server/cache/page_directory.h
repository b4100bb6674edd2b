// A primary's record of the pages that it has lent: their versions, and who holds them.
#pragma once

#include <absl/container/flat_hash_map.h>
#include <absl/container/inlined_vector.h>
#include <absl/functional/function_ref.h>

#include <list>
#include <mutex>
#include <optional>
#include <vector>

#include "common/settings.h"
#include "server/cache/page.h"
#include "server/memory/reported_bytes.h"

namespace tactus {

// A node that has a copy of some of a page's rows.
struct Holding {
  NodeId node{};
  uint64_t generation = 0;  // Of the lease under which it retains the page's lock.
  RowMask rows = 0;
};
using Holdings = absl::InlinedVector<Holding, 2>;

struct PageRow {
  uint64_t key_hash = 0;
  RowRef ref;
  uint64_t changed_at = 0;  // The version that the page took when this row last changed.
};

// The nodes that must hear that their copies are outdated.
struct Recall {
  uint64_t page = 0;
  RowName
      row;  // The row that is about to be written, or the whole page if that is being forgotten.
  std::vector<uint64_t> key_hashes;  // Of the page's rows, if its locks are retained.
  Holdings holders;
};

// For one partition in one view. Thread-safe. It forgets the least recently lent pages.
class PageDirectory {
 public:
  // Where a page's rows come from. Both are called with the directory locked.
  struct Source {
    absl::FunctionRef<std::vector<PageRow>()> neighbours;
    // Appends the row to the copy, unless somebody may be writing it.
    absl::FunctionRef<bool(const PageRow&)> append;
  };

  PageDirectory(CacheKind scheme, PartitionId partition, size_t most_rows,
                size_t most_bytes = SIZE_MAX, MemoryBudget* memory = nullptr)
      : scheme_(scheme),
        partition_(partition),
        most_rows_(most_rows),
        most_bytes_(most_bytes),
        reported_(memory, MemoryUse::kCache) {}

  // Lends the page of a present row. Returns nothing while that page is being called back, or while
  // the directory has no room for a new one.
  std::optional<PageVersion> lend(const RowName& row, RowRef ref, Holding holder, Source source);

  // Whether the row is unchanged in a copy that has it.
  bool is_current(const RowName& row, PageVersion copy);

  // Records that a locked row is about to be written, and returns the holders to tell, if any.
  std::optional<Recall> outdate(const RowName& row);

  // Forgets pages while the directory is over its size, up to the first whose holders must be told.
  std::optional<Recall> make_room();

  // With retained locks, this must follow each recall that the two functions above return. Each of
  // the recall's holders keeps only the rows that its entry now names.
  void end_recall(const Recall& recall);

 private:
  struct Page {
    uint64_t number = 0;
    TableId table{};
    uint64_t version = 0;
    unsigned recalls = 0;  // Under way.
    std::vector<PageRow> rows;
    Holdings holders;
  };
  using Pages = std::list<Page>;  // The most recently lent first.

  struct Place {
    Pages::iterator page;
    size_t index = 0;
  };

  void form_page(const RowName& row, RowRef ref, const std::vector<PageRow>& neighbours);
  std::optional<Recall> begin_recall(Page& page, const RowName& row, RowMask rows);
  void forget(Pages::iterator page);
  size_t bytes() const;
  bool is_crowded() const;

  const CacheKind scheme_;
  const PartitionId partition_;
  const size_t most_rows_;
  const size_t most_bytes_;

  std::mutex mutex_;
  ReportedBytes reported_;
  Pages pages_;
  absl::flat_hash_map<RowName, Place, RowName::Hash> places_;
  uint64_t pages_formed_ = 0;
  size_t leaving_pages_ = 0;  // That make_room() is calling back.
  size_t leaving_rows_ = 0;   // Of those pages.
};

}  // namespace tactus
