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
#include "server/txn/cache/meters.h"
#include "server/txn/cache/page.h"

namespace tactus {

// For one node in one view. Thread-safe. It evicts the least recently used pages, and does not tell
// their primaries.
class PageCopies {
 public:
  struct Hit {
    RowState state;
    PageHeader page;
  };

  PageCopies(const ClusterSettings& settings, CacheMeters& meters);

  // The row, with its value in `value`. With retained locks it is found only under a lease, and
  // when half of that has passed one caller misses: its request renews the lease.
  std::optional<Hit> find(const LockName& row, std::string_view key, Instant now, Buffer& value);

  // Whether that version of the row is under a retained lock.
  bool retains(const LockName& row, std::string_view key, Stamp stamp, Instant now);
  bool lease_holds(NodeId primary, uint64_t generation, Instant now);

  PageRequest begin_request(Instant now);

  // Takes a primary's answer to the request. A recall may have overtaken the page, which is then
  // not kept.
  void keep(NodeId primary, const LockName& row, const PageRequest& request, std::string_view page);

  void drop_page(uint64_t page);
  void drop_row(uint64_t page, const LockName& row);

 private:
  struct Copy {
    PageHeader header;
    NodeId primary{};
    std::string rows;
    std::vector<LockName> names;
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

  std::optional<Hit> look_up(const LockName& row, std::string_view key, Instant now, Buffer& value);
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
  CacheMeters& meters_;

  std::mutex mutex_;
  Copies copies_;
  absl::flat_hash_map<uint64_t, Copies::iterator> by_page_;
  absl::flat_hash_map<LockName, Place, LockName::Hash> places_;
  std::array<Lease, kMaxNodeId + 1> leases_;
  uint64_t recalls_heard_ = 0;
  std::array<uint64_t, 4096> last_recalls_{};  // Values of the last, by the hash of a page.
};

}  // namespace tactus
