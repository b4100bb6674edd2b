// The rules of locking at a primary: intentions, escalation and next-key locks.
#pragma once

#include <memory>
#include <vector>

#include "server/protocol/two_pl/lock_table.h"
#include "server/txn/worker_context.h"

namespace tactus {

// A transaction with more row locks than this in one table's partition locks all of that instead.
inline size_t most_row_locks(const WorkerContext& worker) {
  return strikes(worker.chaos, Rarity::kEscalation) ? 1 : 1024;
}

// Belongs to one worker in one view. It locks this node's rows for the transactions of that worker
// on any node. A function that locks runs in a fiber, may wait, and returns false if the requester
// is refused. What it has taken stays held until release_all().
class LockManager {
 public:
  LockManager(WorkerContext& worker, LockTable& table, unsigned number)
      : worker_(worker), table_(table), number_(number) {}

  // Takes the intention locks on the partition and the table first. Takes nothing that the
  // requester's lock on one of those already covers.
  bool lock(const LockRequester& requester, const LockName& name, LockMode mode);

  // Takes the gaps on both sides of a key that the requester holds exclusively, to insert or delete
  // it.
  bool lock_gaps(const LockRequester& requester, TableId table, PartitionId partition,
                 HashedKey key);

  // Scans one page into `rows`, having shared the rows and gaps that the page covers.
  bool lock_range(const LockRequester& requester, const RowQuery& query, const Range& range,
                  Buffer& rows, ScanSummary& summary);

  // Shares a cached row of another node without waiting, which holds off the page's callbacks.
  bool try_share_copy(LockRequester requester, const LockName& row);
  void release_copy(uint64_t id, const LockName& row) { table_.release(row, kShared, id); }
  // Waits until no other transaction shares the cached row.
  bool await_copy(const LockRequester& requester, const LockName& row);

  void release_all(uint64_t id);

  bool is_shared(const LockName& row) const { return has_any(table_.held(row), kShared); }
  bool is_being_written(const LockName& row) const;

  // Resumes the fibers whose waits have ended, and says whether there were any.
  bool poll();

 private:
  // A requester's lock on a partition or a table.
  struct Granule {
    LockName name;
    LockMode mode = 0;
    size_t row_locks = 0;
  };

  struct Holder {
    std::vector<Granule> granules;
    std::vector<LockName> rows;
  };

  Holder& holder_of(uint64_t id);
  static size_t granule_of(Holder& holder, const LockName& name);
  bool raise(const LockRequester& requester, Granule& granule, LockMode mode);
  bool lock_row(const LockRequester& requester, const LockName& name, LockMode mode, bool& added);
  bool escalate(const LockRequester& requester, Holder& holder, Granule& table, LockMode whole);
  bool lock_page(const LockRequester& requester, const RowQuery& query, const Range& range,
                 Buffer& rows, ScanSummary& summary);
  bool shares_table(uint64_t id, const RowQuery& query);
  LockName first_present(TableId table, PartitionId partition, std::string_view from);
  LockTable::Answer acquire(const LockRequester& requester, const LockName& name, LockMode mode);

  WorkerContext& worker_;
  LockTable& table_;
  unsigned number_;  // The worker's.
  absl::flat_hash_map<uint64_t, std::unique_ptr<Holder>> holders_;
  std::vector<std::unique_ptr<Holder>> spare_holders_;
  absl::flat_hash_map<uint64_t, Fiber*> waiters_;  // By ticket.
  uint64_t last_ticket_ = 0;
};

}  // namespace tactus
