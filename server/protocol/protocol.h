// A concurrency-control protocol: how one run of a transaction commits.
//
// A protocol keeps all its state to itself, at up to three levels. Each level makes the next:
//
//   NodeProtocol     what a node's workers share during one view, such as a lock table
//   WorkerProtocol   one worker's part, which also answers its peers' requests
//   Protocol         one fiber's part, which runs that fiber's transactions
#pragma once

#include <functional>
#include <memory>

#include "common/settings.h"
#include "server/cache/cache_metrics.h"
#include "server/txn/footprint.h"

namespace tactus {

// The work of a transaction. It leaves in the Txn what is to be committed, which after an abort is
// only its reads.
class TxnBody {
 public:
  virtual void run() = 0;

 protected:
  ~TxnBody() = default;
};

class Protocol {
 public:
  explicit Protocol(Txn& txn) : txn_(txn) {}
  virtual ~Protocol() = default;

  // Runs the body, perhaps more than once, and commits it in the returned epoch. After an error, or
  // if it throws Stopped, nothing is installed. Either way the caller then calls release_locks().
  //
  // The transaction has begun, and the accesses that it already has are the rows that its procedure
  // declared. `last_run` is empty unless the run before has lost a conflict.
  virtual Result<Epoch> run(TxnBody& body, const Footprint& last_run) = 0;

  // Called after a run that lost a conflict. Returns the `last_run` for the next.
  virtual Footprint note_conflict() { return footprint_of(txn_); }

  // Frees what a large run has left in the protocol.
  virtual void release_memory() {}

  // The body calls this to lock its write set before it ends.
  virtual Result<void> lock_writes_now();

  // The body calls this between the pieces of a chopped procedure.
  virtual Result<void> end_piece() { return {}; }

 protected:
  // The first step of a protocol that has no locks of its own. In the fallback it locks the rows of
  // the last run in order. Otherwise it fetches the declared rows together.
  Result<void> prepare_known_rows(const Footprint& last_run);

  Txn& txn_;
};

class WorkerProtocol {
 public:
  virtual ~WorkerProtocol() = default;

  virtual std::unique_ptr<Protocol> for_fiber(Txn& txn) = 0;

  // Does whatever other threads have asked of this worker, and says whether there was anything.
  virtual bool poll() { return false; }
};

// Thread-safe. It outlives its WorkerProtocols, and those outlive their Protocols.
class NodeProtocol {
 public:
  virtual ~NodeProtocol() = default;

  virtual std::unique_ptr<WorkerProtocol> for_worker(WorkerContext& worker, unsigned number) = 0;
};

// What a node gives its protocol. All of it outlives the protocol, except for the view, which the
// NodeProtocol may use only while it is being made.
struct ProtocolEnvironment {
  const ClusterSettings& settings;
  const ClusterView& view;
  const Clock& clock;
  CacheMetrics& cache_metrics;
  MemoryBudget& memory;
  std::function<void(unsigned worker)> wake;  // Has a worker polled soon. Any thread may call it.
};

// The NodeProtocol of a protocol whose workers share nothing.
template <typename Worker>
class IndependentWorkers final : public NodeProtocol {
 public:
  explicit IndependentWorkers(const ClusterSettings& settings) : settings_(settings) {}

  std::unique_ptr<WorkerProtocol> for_worker(WorkerContext& worker, unsigned number) override {
    return std::make_unique<Worker>(settings_, worker, number);
  }

 private:
  const ClusterSettings& settings_;
};

}  // namespace tactus
