// Compacts a serving node's rows and indexes in the background.
#pragma once

#include "server/peer/round.h"
#include "server/store/compaction.h"
#include "server/txn/worker_context.h"

namespace tactus {

// Belongs to one worker of each node in one view, and works in a fiber of that worker.
class Compactor {
 public:
  Compactor(WorkerContext& worker, Store& store);

 private:
  void run();
  void compact(CompactionPass::Scope scope);

  WorkerContext& worker_;
  Store& store_;
  Round round_;
};

}  // namespace tactus
