// PT-OCC, from Silo by way of COCO: a transaction is ordered at the moment when it holds its locks.
#include "server/cache/cache.h"
#include "server/protocol/make_protocol.h"
#include "server/txn/install.h"
#include "server/txn/validation.h"
#include "server/txn/write_checks.h"

namespace tactus {
namespace {

// The commit has three points at which a cache takes part. `Cache` is NoCache or CachedReads.
template <typename Cache>
class PtOcc final : public Protocol {
 public:
  PtOcc(Txn& txn, bool reads_backups, Cache cache)
      : Protocol(txn), reads_backups_(reads_backups), cache_(std::move(cache)) {}

  Result<Epoch> run(TxnBody& body, const Footprint& last_run) override {
    if (!txn_.mode.after_conflict)
      txn_.sources = {.backups = reads_backups_, .remote_rows = cache_.source()};
    TACTUS_TRY(prepare_known_rows(last_run));
    body.run();

    TACTUS_TRY(lock_writes(txn_));
    cache_.recall_writes();
    const EpochGuard epoch = enter_epoch(txn_, txn_.newest_seen);
    cache_.confirm_reads(epoch.epoch());
    TACTUS_TRY(validate_unchanged(txn_, epoch.epoch()));
    TACTUS_TRY_ASSIGN(const Version version, version_in(txn_, epoch, next(txn_.newest_seen)));
    install(txn_, version);
    return epoch.epoch();
  }

  Footprint note_conflict() override {
    if (txn_.last_conflict.row != nullptr) cache_.forget(*txn_.last_conflict.row);
    return Protocol::note_conflict();
  }

 private:
  bool reads_backups_;
  Cache cache_;
};

struct NoCache {
  static RowSource* source() { return nullptr; }
  static void recall_writes() {}
  static void confirm_reads(Epoch /*epoch*/) {}
  static void forget(const Access& /*row*/) {}
};

class CachedReads final : private RowSource {
 public:
  CachedReads(Txn& txn, WorkerCache& cache) : txn_(txn), cache_(cache) {}

  RowSource* source() { return this; }
  void recall_writes() { cache_.server.recall_writes(txn_); }
  void confirm_reads(Epoch epoch) { cache_.client.confirm_retained(txn_, epoch); }
  void forget(const Access& row) { cache_.client.forget(row); }

 private:
  void read(std::span<Access* const> accesses) override { cache_.client.read(txn_, accesses); }

  Txn& txn_;
  WorkerCache& cache_;
};

// Optimistic readers take no locks, so a callback has nobody to wait for. A writer shows in its
// row's lock word.
class OptimisticCoherence final : public CoherencePolicy {
 public:
  bool is_being_written(const RowName& /*row*/) const override { return false; }
  bool wants_invalidations() const override { return true; }
  bool locks_cached_rows() const override { return false; }
  bool await_readers(const WriterId& /*writer*/, const RowName& /*row*/) override { return true; }
  bool is_being_read(const RowName& /*row*/) const override { return false; }
};

class UncachedWorker final : public WorkerProtocol {
 public:
  UncachedWorker(const ClusterSettings& settings, WorkerContext& /*worker*/, unsigned /*number*/)
      : reads_backups_(settings.backup_reads) {}

  std::unique_ptr<Protocol> for_fiber(Txn& txn) override {
    return std::make_unique<PtOcc<NoCache>>(txn, reads_backups_, NoCache());
  }

 private:
  bool reads_backups_;
};

class CachingWorker final : public WorkerProtocol {
 public:
  CachingWorker(WorkerContext& worker, NodeCache& node, bool reads_backups)
      : cache_(worker, node, coherence_), reads_backups_(reads_backups) {}

  std::unique_ptr<Protocol> for_fiber(Txn& txn) override {
    return std::make_unique<PtOcc<CachedReads>>(txn, reads_backups_, CachedReads(txn, cache_));
  }

 private:
  OptimisticCoherence coherence_;
  WorkerCache cache_;
  bool reads_backups_;
};

class CachingNode final : public NodeProtocol {
 public:
  explicit CachingNode(const ProtocolEnvironment& environment)
      : cache_(environment.settings, environment.view, environment.clock, environment.cache_metrics,
               environment.memory),
        // A backup's row would have to be validated, and a retained one need not be.
        reads_backups_(environment.settings.backup_reads && cache_.scheme != CacheKind::kRetained) {
  }

  std::unique_ptr<WorkerProtocol> for_worker(WorkerContext& worker, unsigned /*number*/) override {
    return std::make_unique<CachingWorker>(worker, cache_, reads_backups_);
  }

 private:
  NodeCache cache_;
  bool reads_backups_;
};

}  // namespace

std::unique_ptr<NodeProtocol> make_pt_occ(const ProtocolEnvironment& environment) {
  if (environment.settings.cache != CacheKind::kOff)
    return std::make_unique<CachingNode>(environment);
  return std::make_unique<IndependentWorkers<UncachedWorker>>(environment.settings);
}

}  // namespace tactus
