// LT-OCC, from TicToc by way of COCO: a version is valid over the logical times [wts, rts], and a
// transaction takes the earliest time at which all its reads and writes fit. The epoch is the
// time's high bits, so a transaction is never ordered before one that was acknowledged when it
// began.
#include "server/protocol/make_protocol.h"
#include "server/txn/install.h"
#include "server/txn/validation.h"
#include "server/txn/write_checks.h"

namespace tactus {
namespace {

class LtOcc final : public Protocol {
 public:
  LtOcc(Txn& txn, bool reads_backups, ExtensionCache& extensions)
      : Protocol(txn), reads_backups_(reads_backups), extensions_(extensions) {}

  Result<Epoch> run(TxnBody& body, const Footprint& last_run) override {
    txn_.sources.backups = reads_backups_ && !txn_.mode.after_conflict;
    TACTUS_TRY(prepare_known_rows(last_run));
    body.run();

    TACTUS_TRY(lock_writes(txn_));
    const Version overwritten = last_time_of_overwritten(txn_);
    const EpochGuard epoch = enter_epoch(txn_, std::max(txn_.newest_seen, overwritten));
    TACTUS_TRY_ASSIGN(const Version time,
                      version_in(txn_, epoch, std::max(txn_.newest_seen, next(overwritten))));
    TACTUS_TRY(validate_until(txn_, time, extensions_));
    install(txn_, time);
    return epoch.epoch();
  }

 private:
  bool reads_backups_;
  ExtensionCache& extensions_;
};

class LtOccWorker final : public WorkerProtocol {
 public:
  LtOccWorker(const ClusterSettings& settings, WorkerContext& /*worker*/, unsigned /*number*/)
      : reads_backups_(settings.backup_reads) {}

  std::unique_ptr<Protocol> for_fiber(Txn& txn) override {
    return std::make_unique<LtOcc>(txn, reads_backups_, extensions_);
  }

 private:
  bool reads_backups_;
  ExtensionCache extensions_;
};

}  // namespace

std::unique_ptr<NodeProtocol> make_lt_occ(const ProtocolEnvironment& environment) {
  return std::make_unique<IndependentWorkers<LtOccWorker>>(environment.settings);
}

}  // namespace tactus
