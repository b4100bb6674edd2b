// One worker's life in one view.
#pragma once

#include <memory>
#include <vector>

#include "server/node/executor.h"
#include "server/node/janitor.h"
#include "server/node/rebuild.h"

namespace tactus {

class Session {
 public:
  struct Parts {
    Core& core;
    unsigned worker;
    std::shared_ptr<const Layout> layout;
    Endpoint& endpoint;
    RowWriter& writer;
    Dispatcher& dispatcher;
    Random& random;
  };

  explicit Session(Parts parts);
  ~Session() { cancel(); }

  bool poll();
  Instant due() const { return std::min(scheduler_.due(), want_due_); }

  // Ends every transaction, handing its call back.
  void cancel() { scheduler_.cancel(); }

  Endpoint& endpoint() const { return parts_.endpoint; }
  NodeCounters counters() const;

 private:
  void serve(NodeId peer, Reader& request, Buffer& reply);
  bool release_committed();
  bool may_start_calls() const { return !parts_.core.gate.draining() && !epochs_.congested(); }
  void wake_runners();
  void run_calls();
  bool ask_for_commit();
  void report_drained();

  Parts parts_;
  Scheduler scheduler_;
  EpochStream epochs_;
  LockWords words_;
  Owner owner_;
  Peers peers_;
  Site site_;
  Services services_;
  std::unique_ptr<Protocol> protocol_;
  CatalogueCache catalogue_;
  Janitor janitor_;
  Rebuilder rebuilder_;
  CallCounts counts_;
  std::vector<Fiber*> idle_runners_;  // The last is the warmest.
  unsigned runners_ = 0;
  Epoch committed_;
  Epoch wanted_{};
  Instant want_due_ = kNever;
  bool drained_ = false;
};

}  // namespace tactus
