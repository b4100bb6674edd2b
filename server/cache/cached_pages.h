// The pages of other nodes that this node keeps.
#pragma once

#include <absl/container/flat_hash_map.h>

#include <array>
#include <list>
#include <mutex>
#include <optional>
#include <string>
#include <vector>

#include "common/settings.h"
#include "server/cache/cache_metrics.h"
#include "server/cache/page.h"
#include "server/memory/reported_bytes.h"

namespace tactus {

// For one node in one view. Thread-safe. It evicts the least recently used pages, and does not tell
// their primaries.
class CachedPages {
 public:
  struct Hit {
    RowState state;
    PageHeader page;
  };

  // It keeps up to cache_size, and no more than half of the budget's allowance for the cache.
  CachedPages(const ClusterSettings& settings, CacheMetrics& metrics,
              MemoryBudget* memory = nullptr);

  size_t most_bytes() const { return most_bytes_; }

  // Looks a row up, and puts its value in `value`. With retained locks a row is found only while
  // its primary's lease holds. Once half of the lease has passed, one caller is made to miss,
  // because its request will renew the lease.
  std::optional<Hit> find(const RowName& row, std::string_view key, Instant now, Buffer& value);

  // Whether that version of the row is under a retained lock.
  bool retains(const RowName& row, std::string_view key, Stamp stamp, Instant now);
  bool lease_holds(NodeId primary, uint64_t generation, Instant now);

  // Comes before a request for pages is sent.
  PageRequest begin_request(Instant now);

  // Takes a primary's answer to the request. A recall may have overtaken the page, which is then
  // not kept.
  void keep(NodeId primary, const RowName& row, const PageRequest& request, std::string_view page);

  void drop_page(uint64_t page);
  void drop_row(uint64_t page, const RowName& row);

 private:
  struct Copy {
    PageHeader header;
    NodeId primary{};
    std::string rows;
    std::vector<RowName> names;
  };
  using Copies = std::list<Copy>;  // The most recently used first.

  struct Place {
    Copies::iterator copy;
    size_t offset = 0;  // In its rows.
  };

  struct Lease {
    uint64_t generation = 0;
    Instant end;
    Instant renew_at;
  };

  std::optional<Hit> look_up(const RowName& row, std::string_view key, Instant now, Buffer& value);
  static size_t bytes_of(const Copy& copy);
  bool is_usable(const Copy& copy, Instant now) const;
  void renew(NodeId primary, uint64_t generation, Instant asked);
  uint64_t& last_recall_of(uint64_t page) {
    return last_recalls_[mix(page) % last_recalls_.size()];
  }
  void evict(Copies::iterator copy);

  const bool retains_;
  const size_t most_bytes_;
  const Duration lease_;
  CacheMetrics& metrics_;

  std::mutex mutex_;
  ReportedBytes reported_;
  Copies pages_;
  absl::flat_hash_map<uint64_t, Copies::iterator> by_page_;
  absl::flat_hash_map<RowName, Place, RowName::Hash> places_;
  std::array<Lease, kMaxNodeId + 1> leases_;
  uint64_t recalls_heard_ = 0;
  std::array<uint64_t, 4096>
      last_recalls_{};  // By a page's hash: `recalls_heard_` at its last recall.
};

}  // namespace tactus
