// LT-OCC, from TicToc by way of COCO: a version is valid over the logical times [wts, rts], and a
// transaction takes the earliest time at which all its reads and writes fit. The epoch is the
// time's high bits, so a transaction is never ordered before one that was acknowledged when it
// began.
#include "server/txn/install.h"
#include "server/txn/locking.h"
#include "server/txn/protocol.h"
#include "server/txn/validation.h"

namespace tactus {
namespace {

class LtOcc final : public Protocol {
 public:
  Result<Epoch> run(Txn& txn, Body& body, const Footprint& /*last_run*/) override {
    body.run();
    TACTUS_TRY(lock_writes(txn));
    const Version overwritten = last_time_of_overwritten(txn);
    const EpochGuard epoch = enter_epoch(txn, std::max(txn.floor, overwritten));
    TACTUS_TRY_ASSIGN(const Version time,
                      version_in(txn, epoch, std::max(txn.floor, next(overwritten))));
    TACTUS_TRY(validate_until(txn, time));
    install(txn, time);
    return epoch.epoch();
  }
};

}  // namespace

std::unique_ptr<Protocol> make_lt_occ() { return std::make_unique<LtOcc>(); }

}  // namespace tactus
