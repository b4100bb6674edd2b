// Measures how much memory each of a node's copies takes, for the coordinator to place new ones.
#pragma once

#include <map>
#include <vector>

#include "server/epoch/cluster_view.h"
#include "server/store/store.h"

namespace tactus {

// By partition number, with the tables that are copied everywhere after the last.
using PartitionBytes = std::map<unsigned, uint64_t>;

// Walks the rows' headers while transactions run, so that no write has to pay for a counter. It
// must be destroyed before any index is discarded.
class PartitionSizer {
 public:
  PartitionSizer(const Store& store, const ClusterView& view);

  // Visits a bounded number of rows, and says whether more are left.
  bool step();

  // The arena's used bytes, indexes included, shared out in proportion to the partitions' rows.
  PartitionBytes result() const;

 private:
  unsigned number_of(PartitionId partition) const {
    return partition == kEverywhere ? partition_count_ : raw(partition);
  }

  const Arena& arena_;
  unsigned partition_count_;
  std::vector<StoredIndex> unvisited_;
  WalkCursor cursor_;
  PartitionBytes row_bytes_;
};

}  // namespace tactus
