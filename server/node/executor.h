// Runs one call at a time in a fiber: as often as it takes, until it commits or its deadline
// passes.
#pragma once

#include "server/node/dispatcher.h"
#include "server/txn/context.h"

namespace tactus {

struct CallCounts {
  uint64_t commits = 0;
  uint64_t conflicts = 0;
};

class Executor final : private Body {
 public:
  Executor(Site& site, Protocol& protocol, CatalogueCache& catalogue, const Library& library,
           Dispatcher& dispatcher, CallCounts& counts);

  // Hands the call back to the dispatcher, also if the view ends first.
  void execute(Call& call);

 private:
  void route(Call& call);
  bool admits(Call& call);
  void start_job(Call& call);
  void await_snapshot(Call& call);
  void read_at(Call& call, Epoch snapshot);
  void commit(Call& call);
  Result<Epoch> attempt(Call& call, const RunMode& mode);
  void back_off(unsigned conflicts);
  void give_up(Call& call, Error error);
  void run() override;
  void check_snapshot(Call& call);
  void run_procedure(Call& call, bool read_only);

  Site& site_;
  Protocol& protocol_;
  const CatalogueCache& catalogue_;
  const Library& library_;
  const Routine* last_routine_ = nullptr;
  Dispatcher& dispatcher_;
  CallCounts& counts_;
  const RunMode first_run_;
  Txn txn_;
  ProcedureContext context_;
  Call* call_ = nullptr;
  Footprint last_run_;
  std::optional<Error> refused_;  // Why the commit was refused; the next run only reports it.
};

}  // namespace tactus
