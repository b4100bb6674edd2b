// Where transactions run: one worker in one view.
#pragma once

#include <map>
#include <vector>

#include "common/log.h"
#include "common/random.h"
#include "common/settings.h"
#include "server/store/remote_hash.h"
#include "server/txn/owner.h"
#include "server/txn/peers.h"

namespace tactus {

// How far this worker has had remote rows' rts extended, so that a later read of the same version,
// from a backup too, needs no message.
class ExtensionCache {
 public:
  Version find(TableId table, uint64_t hash, Stamp stamp) const {
    if (entries_.empty()) return {};
    const Entry& entry = entries_[hash % kEntries];
    return entry.table == table && entry.hash == hash && entry.stamp == stamp ? entry.rts
                                                                              : Version{};
  }

  void remember(TableId table, uint64_t hash, Stamp stamp, Version rts) {
    entries_.resize(kEntries);
    entries_[hash % kEntries] = {table, hash, stamp, rts};
  }

 private:
  static constexpr size_t kEntries = 1024;

  struct Entry {
    TableId table{};
    uint64_t hash = 0;
    Stamp stamp;
    Version rts{};
  };

  std::vector<Entry> entries_;
};

class LockService;
class PageBorrower;
class PageLender;

struct Site {
  // For a partition that a peer has named.
  void check_primary(PartitionId partition) const {
    TACTUS_CHECK(layout.has(partition) && layout[partition].role == Role::kPrimary);
  }

  const ClusterSettings& settings;
  const Layout& layout;
  const Store& store;
  History& history;
  RowWriter& writer;
  EpochGate& gate;
  EpochStream& epochs;
  Scheduler& scheduler;
  Peers& peers;
  LockWords& words;
  Owner& owner;
  Random& random;
  Chaos* chaos;

  LocationCache locations{size_t{1} << (chaos != nullptr ? 6 : 18)};
  std::map<std::pair<TableId, PartitionId>, HashShape> shapes;  // Of peers' hash tables.
  ExtensionCache extensions;
  Prefetches burst;
  Buffer page;  // For a scan, between two waits.

  // Set by Services, if the settings ask for them.
  LockService* locks = nullptr;
  PageLender* lender = nullptr;
  PageBorrower* borrower = nullptr;
};

}  // namespace tactus
