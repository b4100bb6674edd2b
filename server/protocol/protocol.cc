#include "server/protocol/protocol.h"

#include "server/txn/fetch.h"
#include "server/txn/locking.h"
#include "server/txn/ordered_locking.h"

namespace tactus {

Result<void> Protocol::lock_writes_now() { return lock_without_waiting(txn_, txn_.writes); }

Result<void> Protocol::prepare_known_rows(const Footprint& last_run) {
  if (txn_.mode.locks_in_order) return lock_in_order(txn_, last_run);
  if (txn_.accesses.empty()) return {};
  try {
    fetch_declared(txn_);
  } catch (const Stopped&) {
    if (txn_.lacks_memory()) throw;
    txn_.failure.reset();  // A declaration is only a hint, so one that is too large is ignored.
  }
  return {};
}

}  // namespace tactus
