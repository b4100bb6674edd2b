// One interactive transaction, run by the client library's own Transaction.
#pragma once

#include <functional>

#include "server/runtime/scheduler.h"
#include "tactus/transaction.h"
#include "tests/sim/sim_client.h"
#include "tests/sim/workload/program.h"

namespace tactus::sim {

// Transaction waits for each reply, so it runs in a fiber, which the reply resumes.
class InteractiveRun final : private Caller {
 public:
  struct Plan {
    workload::Program program;
    TransactionOptions options;
    std::function<Duration()> think_time;  // Before each request.
  };

  // `result.value` is what the program saw. `snapshot` is zero if it opened none. The callback
  // may destroy the run.
  using Callback = std::function<void(const CallResult& result, Epoch snapshot)>;

  InteractiveRun(World& world, SimClient& client, Plan plan)
      : world_(world), client_(client), plan_(std::move(plan)), scheduler_(world) {}

  void start(Callback done);

 private:
  Reply call(std::string_view procedure, CallArgs args, const CallOptions& options,
             ReadPoint at) override;
  Result<OpenSnapshot> open_snapshot(Timeout timeout) override;
  void release_snapshot(OpenSnapshot snapshot) override;

  Result<std::string> run_program();
  Reply await(const CallSpec& call);
  void run_fiber();

  World& world_;
  SimClient& client_;
  const Plan plan_;
  Callback done_;
  CallResult last_result_;
  Epoch snapshot_{};
  bool finished_ = false;
  Scheduler scheduler_;  // Last, since the fiber uses the rest as it is unwound.
};

}  // namespace tactus::sim
