// Runs one call at a time in a fiber: as often as it takes, until it commits or its deadline
// passes.
#pragma once

#include "server/node/calls/dispatcher.h"
#include "server/node/calls/lost_conflict.h"
#include "server/node/calls/plugin_context.h"

namespace tactus {

struct CallCounts {
  uint64_t commits = 0;
  uint64_t conflicts = 0;
};

// Belongs to one fiber.
class Executor final : private TxnBody {
 public:
  Executor(WorkerContext& worker, WorkerProtocol& protocol, CatalogueCache& catalogue,
           const ProcedureRegistry& procedures, Dispatcher& dispatcher, CallCounts& counts);

  // Hands the call back to the dispatcher, also if the view ends first.
  void execute(Call& call);

 private:
  void route(Call& call);
  bool admits(Call& call);
  void start_job(Call& call);
  void release(Call& call);
  void await_snapshot(Call& call);
  void read_at(Call& call, Epoch snapshot);
  void commit(Call& call);
  Result<Epoch> attempt(Call& call, const RunMode& mode);
  bool await_memory(Call& call);
  void release_memory();
  void back_off(unsigned conflicts, unsigned more_doublings = 0);
  void give_up(Call& call, Error error);
  void plan_retry(const Call& call, Footprint footprint, RunMode& mode);
  void run() override;
  void check_snapshot(Call& call);
  void run_procedure(Call& call, bool read_only);

  WorkerContext& worker_;

  const CatalogueCache& catalogue_;
  const ProcedureRegistry& procedures_;
  const Routine* last_routine_ = nullptr;
  Dispatcher& dispatcher_;
  CallCounts& counts_;
  Txn txn_;
  std::unique_ptr<Protocol> protocol_;
  ProcedureContext context_;
  PluginContext plugin_context_;
  Call* call_ = nullptr;
  int64_t outcome_growth_ = 0;  // In bytes, if the run commits.
  bool lacks_room_ = false;  // The run was stopped, because its client has no room for its result.
  Footprint last_run_;
  LostConflict lost_;
  std::optional<Error> refused_;  // Why the commit was refused, such as a lack of memory. The next
                                  // run only reports that.
};

}  // namespace tactus
