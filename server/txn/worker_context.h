// What the transactions of one worker share during one view.
#pragma once

#include <algorithm>
#include <map>

#include "common/random.h"
#include "server/memory/memory_budget.h"
#include "server/peer/peers.h"
#include "server/store/remote_hash.h"
#include "server/txn/block_pool.h"
#include "server/txn/local_rows.h"
#include "server/txn/write_credit.h"

namespace tactus {

// What a worker has learnt of where its peers keep rows, so that it can READ them directly. All of
// it may be stale: a reader checks the row that it finds.
struct RemoteLocations {
  LocationCache rows;
  std::map<std::pair<TableId, PartitionId>, HashShape> hash_shapes;
};

// A worker's location cache takes a 256th of the limit, but from 64 KiB to 4 MiB.
constexpr size_t location_cache_entries(uint64_t memory_limit) {
  return std::clamp<size_t>(memory_limit >> 12, size_t{1} << 12, size_t{1} << 18);
}

struct WorkerContext {
  const ClusterView& view;
  EpochGate& gate;
  WorkerEpochs& epochs;
  VersionStore& versions;
  RowWriter& writer;
  LocalRows& rows;
  LockWords& lock_words;
  Peers& peers;
  Scheduler& scheduler;
  MemoryBudget& memory;
  Random& random;
  Chaos* chaos;

  WriteCredit credit{{view, gate, rows, peers, memory}};

  // A simulation's is small, so that its entries are often replaced.
  RemoteLocations remote_locations{
      LocationCache(chaos != nullptr ? 64 : location_cache_entries(memory.limit()))};
  BlockPool blocks{};
};

}  // namespace tactus
