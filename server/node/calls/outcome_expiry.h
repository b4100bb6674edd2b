// Deletes the outcomes of calls once they are older than client_expiry, and sooner if they outgrow
// their part of memory_limit.
#pragma once

#include <deque>
#include <string>
#include <vector>

#include "server/node/calls/outcome_ledger.h"
#include "server/protocol/protocol.h"

namespace tactus {

// What a worker's outcomes may take, so that no node with a copy of them has more than `allowance`
// in all. Each node's allowance is divided evenly among the partitions that it holds.
int64_t outcome_budget(const ClusterView& view, unsigned worker, uint64_t allowance);

// Belongs to one worker in one view, and looks after the partitions whose calls that worker runs.
//
// Rows carry an epoch and no time, so it notes the committed epoch a few times in each period. The
// one that it noted a period ago becomes the partitions' floor; or, to keep within the budget, the
// epoch that a sample shows to divide the outcomes well. One transaction raises a floor and deletes
// outcomes below it, so a call that finds no outcome can tell whether it may have had one.
class OutcomeExpiry final : private TxnBody {
 public:
  // Starts `ledger` afresh, and works in a fiber of its own.
  OutcomeExpiry(WorkerContext& worker, unsigned number, WorkerProtocol& protocol, Duration expiry,
                OutcomeLedger& ledger);
  ~OutcomeExpiry();

  // Wakes the fiber if the outcomes have grown too large.
  void poll() {
    if (ledger_.needs_expiry() && idle_) [[unlikely]]
      worker_.scheduler.resume(fiber_);
  }

 private:
  struct Mark {
    Instant time;
    Epoch committed{};
  };

  // A row of a sample, with the bytes of all the rows that it stands for.
  struct Sampled {
    Epoch epoch{};
    int64_t bytes = 0;
  };

  struct Expired {
    std::string key;
    int64_t bytes = 0;
  };

  void work();
  bool timed_floor_rises();
  bool measure_and_report();
  int64_t sample(const std::vector<PartitionId>& partitions);
  Epoch early_floor();
  void expire();
  int64_t expire_in(PartitionId partition);
  void erase_batch();
  Result<Epoch> attempt();
  void run() override;

  WorkerContext& worker_;
  const Duration expiry_;
  OutcomeLedger& ledger_;
  std::vector<PartitionId> own_;       // This worker runs their calls.
  std::vector<PartitionId> followed_;  // The node's backups, which its first worker measures.
  Txn txn_;
  std::unique_ptr<Protocol> protocol_;
  Fiber& fiber_;
  bool idle_ = false;
  std::deque<Mark> marks_;
  Epoch timed_floor_{};
  Epoch floor_{};
  std::vector<Sampled> sample_;
  int64_t reported_bytes_ = 0;
  bool still_too_large_ = false;  // The last pass did not free enough.
  bool refused_ = false;          // A transaction of this pass failed, and not by a conflict.

  // What run() deletes, unless a call has rewritten it since, and the bytes that it did delete.
  PartitionId partition_{};
  std::vector<Expired> expired_;
  int64_t erased_bytes_ = 0;
};

}  // namespace tactus
