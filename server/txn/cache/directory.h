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
#include "server/txn/cache/page.h"

namespace tactus {

struct Holding {
  NodeId node{};
  uint64_t generation = 0;
  RowMask rows = 0;
};
using Holdings = absl::InlinedVector<Holding, 2>;

struct PageRow {
  uint64_t key_hash = 0;
  RowRef ref;
  uint64_t changed_at = 0;  // A version of the page.
};

// The nodes that must hear that their copies are outdated.
struct Recall {
  uint64_t page = 0;
  LockName row;  // About to be written; only a table if the page is being forgotten.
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

  PageDirectory(CacheKind scheme, PartitionId partition, size_t most_rows)
      : scheme_(scheme), partition_(partition), most_rows_(most_rows) {}

  // Lends the page of a present row. Nothing while it is being called back, or there is no room.
  std::optional<PageVersion> lend(const LockName& row, RowRef ref, Holding holder, Source source);

  // Whether the row is unchanged in a copy that has it.
  bool is_current(const LockName& row, PageVersion copy);

  // For a writer that holds the row's lock, before it writes. With retained locks, and if anybody
  // must be told, end_recall() must follow; so too after make_room().
  std::optional<Recall> outdate(const LockName& row);
  std::optional<Recall> make_room();

  // Each of these holders now has only the rows that are given with it.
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

  void form_page(const LockName& row, RowRef ref, const std::vector<PageRow>& neighbours);
  std::optional<Recall> begin_recall(Page& page, const LockName& row, RowMask rows);
  void forget(Pages::iterator page);

  const CacheKind scheme_;
  const PartitionId partition_;
  const size_t most_rows_;

  std::mutex mutex_;
  Pages pages_;
  absl::flat_hash_map<LockName, Place, LockName::Hash> places_;
  uint64_t pages_formed_ = 0;
  size_t leaving_rows_ = 0;  // Of pages that make_room() is calling back.
};

// The leases under which other nodes retain this node's page locks: one for each node, so that one
// message renews them all. Thread-safe.
class LeaseBook {
 public:
  explicit LeaseBook(Duration length) : length_(length) {}

  // Returns the lease's generation.
  uint64_t renew(NodeId node, Instant now);

  // When the holder's lease ends. If it has, that generation is over for good: the node learns so
  // when it next renews, and drops its pages.
  std::optional<Instant> end_of(const Holding& holder, Instant now);

 private:
  struct Lease {
    uint64_t generation = 1;
    Instant end;
  };

  const Duration length_;
  std::mutex mutex_;
  std::array<Lease, kMaxNodeId + 1> leases_;
};

}  // namespace tactus
