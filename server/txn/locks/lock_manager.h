// The rules of locking at a primary: intentions, escalation and next-key locks.
#pragma once

#include <memory>
#include <vector>

#include "server/txn/locks/lock_table.h"
#include "server/txn/site.h"

namespace tactus {

// A transaction with more row locks than this in one table's partition locks all of that instead.
inline size_t most_row_locks(const Site& site) {
  return strikes(site.chaos, Rarity::kEscalation) ? 1 : 1024;
}

// For one worker in one view. It locks this node's rows for the transactions of that worker on any
// node. Each function runs in a fiber, may wait, and returns false if the contender is refused;
// what it has taken stays held until release_all().
class LockManager {
 public:
  LockManager(Site& site, LockTable& table, unsigned worker)
      : site_(site), table_(table), worker_(worker) {}

  // Takes the intentions above the name first, and nothing that a lock above covers.
  bool lock(const Contender& contender, const LockName& name, LockMode mode);

  // For inserting or deleting a key that the contender holds exclusively: the gaps on both sides.
  bool lock_gaps(const Contender& contender, TableId table, PartitionId partition, HashedKey key);

  // As Owner::scan() into an empty buffer, having shared the rows and gaps that it covers.
  bool lock_range(const Contender& contender, const Query& query, const Range& range, Buffer& rows,
                  ScanSummary& summary);

  // Shares a cached row of another node without waiting, which holds off the page's callbacks.
  bool try_share_copy(Contender contender, const LockName& row);
  void release_copy(uint64_t id, const LockName& row) { table_.release(row, kShared, id); }
  // Waits until no other transaction shares the cached row.
  bool await_copy(const Contender& contender, const LockName& row);

  void release_all(uint64_t id);

  bool is_shared(const LockName& row) const { return has_any(table_.held(row), kShared); }
  bool is_being_written(const LockName& row) const;

  // Resumes the fibers whose waits have ended, and says whether there were any.
  bool poll();

 private:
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
  bool raise(const Contender& contender, Granule& granule, LockMode mode);
  bool lock_row(const Contender& contender, const LockName& name, LockMode mode, bool& added);
  bool escalate(const Contender& contender, Holder& holder, Granule& table, LockMode whole);
  bool lock_page(const Contender& contender, const Query& query, const Range& range, Buffer& rows,
                 ScanSummary& summary);
  bool shares_table(uint64_t id, const Query& query);
  LockName first_present(TableId table, PartitionId partition, std::string_view from);
  LockTable::Answer acquire(const Contender& contender, const LockName& name, LockMode mode);

  Site& site_;
  LockTable& table_;
  unsigned worker_;
  absl::flat_hash_map<uint64_t, std::unique_ptr<Holder>> holders_;
  std::vector<std::unique_ptr<Holder>> spare_holders_;
  absl::flat_hash_map<uint64_t, Fiber*> waiters_;  // By ticket.
  uint64_t last_ticket_ = 0;
};

}  // namespace tactus
