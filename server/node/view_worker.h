// All that a worker has for as long as one view lasts, and the loop that drives it.
#pragma once

#include <memory>
#include <vector>

#include "server/node/calls/executor.h"
#include "server/node/calls/outcome_expiry.h"
#include "server/node/compactor.h"
#include "server/node/garbage_collector.h"
#include "server/node/rebuild.h"

namespace tactus {

class ViewWorker {
 public:
  struct Parts {
    NodeState& node;
    unsigned number;  // The worker's.
    std::shared_ptr<const ClusterView> view;
    Endpoint& endpoint;
    RowWriter& writer;
    Dispatcher& dispatcher;
    Random& random;
  };

  explicit ViewWorker(Parts parts);
  ~ViewWorker() { cancel(); }

  bool poll();
  Instant due() const { return std::min({scheduler_.due(), want_due_, parts_.dispatcher.due()}); }

  // Ends every transaction, handing its call back.
  void cancel() { scheduler_.cancel(); }

  Scheduler& scheduler() { return scheduler_; }
  Endpoint& endpoint() const { return parts_.endpoint; }
  NodeCounters counters() const;

 private:
  void sweep_periodically();
  bool release_committed();
  bool may_start_calls() const { return !parts_.node.gate.draining() && !epochs_.congested(); }
  // A runner whose procedure is detached does not count, or a few slow calls would stop the rest.
  bool may_add_runner() const {
    return runners_ < parts_.node.settings.fibers + parts_.dispatcher.handoff().detached();
  }
  void wake_runners();
  void run_calls();
  bool ask_for_commit();
  void report_drained();

  Parts parts_;
  Scheduler scheduler_;
  WorkerEpochs epochs_;
  LockWords lock_words_;
  LocalRows rows_;
  Peers peers_;
  WorkerContext context_;
  std::shared_ptr<NodeProtocol> node_protocol_;
  std::unique_ptr<WorkerProtocol> protocol_;
  CatalogueCache catalogue_;
  GarbageCollector garbage_collector_;
  std::optional<Compactor> compactor_;  // On the first worker.
  OutcomeExpiry outcome_expiry_;
  Rebuilder rebuilder_;
  CallCounts counts_;
  std::vector<Fiber*>
      idle_runners_;  // A runner is a fiber that runs calls. The last ran most recently.
  unsigned runners_ = 0;
  Epoch committed_;
  Epoch wanted_{};
  Instant want_due_ = kNever;
  bool drained_ = false;
};

}  // namespace tactus
