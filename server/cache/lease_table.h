// The leases under which other nodes retain the locks of this node's pages.
#pragma once

#include <array>
#include <mutex>
#include <optional>

#include "server/cache/page_directory.h"

namespace tactus {

// Each node has one lease for all its pages, so that one message renews them all. Thread-safe.
class LeaseTable {
 public:
  explicit LeaseTable(Duration length) : length_(length) {}

  // Returns the lease's generation.
  uint64_t renew(NodeId node, Instant now);

  // When the holder's lease ends, or nothing if it has ended. An ended lease starts a new
  // generation; the holder learns of that when it next renews, and then drops the pages of the old
  // one.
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
