// A transaction's side of two-phase locking: the locks that one run holds, on every node.
#pragma once

#include <bitset>

#include "server/protocol/two_pl/lock_service.h"

namespace tactus {

// Belongs to one fiber. A run goes from begin() to release(), and must end after any conflict.
class LockSet final : public ReadPolicy {
 public:
  LockSet(Txn& txn, LockService& service);

  void begin(Duration wait_die_timestamp);

  // One of the next two may be the run's first act. Both wait for anybody, in the global order.

  // Takes the rows that the transaction already has, with the gaps of those that it intends to
  // write. In the fallback it also shares the tables in which the call has had a scan refused.
  Result<void> take_in_order();

  // Takes every partition exclusively.
  Result<void> take_everything();

  // Shares the rows, or takes exclusively those that the transaction intends to write.
  void read(std::span<Access* const> accesses) override;
  ScanPage scan(const RowQuery& query, const Range& range) override;

  // Takes the write set's rows of users' tables, and their lock words. Writes are buffered, so they
  // need their locks no sooner than the commit, and one request to each node then brings them all.
  Result<void> take_writes();

  // Confirms the reads of retained copies whose leases still hold. The others are left to
  // validation.
  void confirm_retained_reads(Epoch epoch);

  // Comes after the installs, so that each node gets those first.
  void release();

  // Frees what a large run has left.
  void release_memory();

  // The following are for a run that has lost.

  // Whether the run was granted a lock on the row, or refused one.
  bool has_asked_for(const Access& row) const { return modes_.get(row) != 0; }

  // Drops the cached copy of the row on which it lost.
  void forget_copy_of_conflict();

 private:
  // The steps that one node is about to be asked for.
  struct Plan {
    NodeId node{};
    std::vector<KeyedStep> steps;
    std::vector<Access*> rows;  // For each step; null above the level of rows.
    size_t fetches = 0;
  };

  struct RetainedRead {
    Access* row = nullptr;
    uint64_t generation = 0;  // Of the lease under which it was read.
  };

  Plan& plan_for(NodeId node);
  static void add(Plan& plan, const LockName& name, LockMode mode);
  static LockStep& add(Plan& plan, Access& access, LockMode mode);
  void add_fetch(Plan& plan, Access& access);
  void plan_in_order(Plan& plan, std::span<Access* const> rows);
  void plan_table(Plan& plan, std::span<Access* const> rows);
  GapRule gaps_for_write(const Access& access) const;
  bool read_retained(Access& row);
  Result<void> carry_out();
  Result<void> carry_out_here(const Plan& plan);
  void request_steps(const Plan& plan, size_t first);
  Result<void> collect(const Plan& plan, size_t first);
  void collect_fetch(Access& access, Reader& reply);
  void fetch_large_rows();
  void collect_lock_word(NodeId node, Access& access, Reader& reply);
  Result<void> refuse(Access* row);
  Result<void> take_lock_words();
  const LockRequester& requester();

  Txn& txn_;
  WorkerContext& worker_;
  LockService& service_;
  CacheClient* const cache_;  // Null if the cache is off.
  LockRequester requester_;
  AccessMap<LockMode> modes_;
  std::bitset<kMaxNodeId + 1> asked_;  // The nodes on which it may hold locks.
  std::vector<RetainedRead> retained_reads_;
  std::vector<std::pair<TableId, PartitionId>> refused_scans_;  // In all of the call's runs so far.
  std::vector<Plan> plans_;
  std::vector<Access*>
      large_rows_;  // Locked at their primaries, whose replies had no room for them.
  PageRequest page_request_;
  Buffer scratch_;
};

}  // namespace tactus
