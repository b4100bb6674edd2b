// The locks of one run under two-phase locking, on every node.
#pragma once

#include <bitset>

#include "server/txn/locks/lock_service.h"
#include "server/txn/warden.h"

namespace tactus {

// After a conflict the run must end, and either way it must call release().
class LockSet final : public Warden {
 public:
  explicit LockSet(Txn& txn);

  // As the run's first act: waits, in the global order, for the rows that the transaction has and
  // the tables of its refused scans, or for every partition. Rows that it intends to write are
  // taken with their gaps.
  Result<void> take_in_order();
  Result<void> take_everything();

  // Shares the rows, or takes those that the transaction intends to write.
  void read(std::span<Access* const> accesses) override;
  ScanPage scan(const Query& query, const Range& range) override;

  // Takes the users' rows of the write set, and their lock words. Writes are buffered, so they need
  // their locks no sooner, and one request to each node brings them all.
  Result<void> take_writes();

  // After the installs, so that each node gets those first.
  void release();

 private:
  // Steps for one node.
  struct Plan {
    NodeId node{};
    std::vector<KeyedStep> steps;
    std::vector<Access*> rows;  // For each step; null above the level of rows.
    size_t fetches = 0;
  };

  Plan& plan_for(NodeId node);
  static void add(Plan& plan, const LockName& name, LockMode mode);
  static LockStep& add(Plan& plan, Access& access, LockMode mode);
  void add_fetch(Plan& plan, Access& access);
  void plan_in_order(Plan& plan, std::span<Access* const> rows);
  void plan_table(Plan& plan, std::span<Access* const> rows);
  bool read_retained(Access& row);
  Result<void> carry_out();
  Result<void> carry_out_here(const Plan& plan);
  void ask(const Plan& plan, size_t first);
  Result<void> collect(const Plan& plan, size_t first);
  void collect_fetch(Access& access, Reader& reply);
  void collect_pin(NodeId node, Access& access, Reader& reply);
  Result<void> refuse(Access* row);
  Result<void> pin_writes();
  const Contender& contender();

  Txn& txn_;
  Site& site_;
  Contender contender_;
  std::bitset<kMaxNodeId + 1> asked_;
  std::vector<Plan> plans_;
  PageRequest page_request_;
  Buffer scanned_;
};

}  // namespace tactus
