#include "server/txn/protocol.h"

#include "server/txn/fetch.h"
#include "server/txn/locking.h"

namespace tactus {

Result<void> Protocol::prepare(Txn& txn, const Footprint& last_run) {
  if (txn.mode.in_order) return lock_in_order(txn, last_run);
  if (txn.accesses.empty()) return {};
  try {
    fetch_declared(txn);
  } catch (const Stopped&) {
    txn.failure.reset();  // A declaration that is too large is only a useless hint.
  }
  return {};
}

Result<void> Protocol::lock_early(Txn& txn) { return lock_without_waiting(txn, txn.writes); }

std::unique_ptr<Protocol> make_protocol(const Site& site, unsigned worker) {
  switch (site.settings.protocol) {
    case ProtocolKind::kLtOcc:
      return make_lt_occ();
    case ProtocolKind::kDrtm:
      return make_drtm(site);
    case ProtocolKind::kTwoPl:
      return make_two_pl();
    case ProtocolKind::kTo:
      return make_timestamp_order(site, worker);
    case ProtocolKind::kPtOcc:
      break;
  }
  return make_pt_occ();
}

}  // namespace tactus
