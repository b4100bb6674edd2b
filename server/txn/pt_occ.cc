// PT-OCC, from Silo by way of COCO: a transaction is ordered at the moment when it holds its locks.
#include "server/txn/cache/borrower.h"
#include "server/txn/cache/lender.h"
#include "server/txn/install.h"
#include "server/txn/locking.h"
#include "server/txn/protocol.h"
#include "server/txn/validation.h"

namespace tactus {
namespace {

class PtOcc final : public Protocol {
 public:
  Result<Epoch> run(Txn& txn, Body& body, const Footprint& /*last_run*/) override {
    body.run();
    TACTUS_TRY(lock_writes(txn));
    if (txn.site.lender != nullptr) recall_writes(txn);
    const EpochGuard epoch = enter_epoch(txn, txn.floor);
    if (txn.site.borrower != nullptr) txn.site.borrower->confirm_retained(txn, epoch.epoch());
    TACTUS_TRY(validate_unchanged(txn, epoch.epoch()));
    TACTUS_TRY_ASSIGN(const Version version, version_in(txn, epoch, next(txn.floor)));
    install(txn, version);
    return epoch.epoch();
  }
};

}  // namespace

std::unique_ptr<Protocol> make_pt_occ() { return std::make_unique<PtOcc>(); }

}  // namespace tactus
