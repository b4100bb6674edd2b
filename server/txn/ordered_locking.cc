#include "server/txn/ordered_locking.h"

#include "server/txn/locking.h"

namespace tactus {
namespace {

constexpr size_t kOrderedWindow = 64;
constexpr Duration kShortestWait = std::chrono::microseconds(5);
constexpr Duration kLongestWait = std::chrono::microseconds(400);

bool holds_all(const Access& access) {
  return !access.locks.empty() && std::all_of(access.locks.begin(), access.locks.end(),
                                              [](const RowLock& lock) { return lock.held; });
}

// A key that is never written, and that comes before every other in the order of locking.
FootprintRow global_lock() { return {kOutcomeTable, PartitionId{0}}; }

bool is_global_lock(const FootprintRow& row) {
  return row.table == kOutcomeTable && row.key.empty();
}

}  // namespace

Result<void> lock_in_order(Txn& txn, const Footprint& footprint) {
  std::span<Access*> rest = txn.allocate_array<Access*>(footprint.size());
  for (size_t i = 0; i < rest.size(); ++i) {
    rest[i] = &access_to(txn, footprint[i]);
    rest[i]->intends_write = footprint[i].written;
  }
  const size_t widest = shrinkable(txn.worker.chaos, "txn.ordered_lock_window", kOrderedWindow);
  for (Duration wait = kShortestWait; !rest.empty();) {
    // Many rows are tried in one round. The locks beyond the first busy row are then given back, so
    // that none is held out of order during the wait.
    const size_t size = wait == kShortestWait ? std::min(widest, rest.size()) : 1;
    const std::span<Access*> window = rest.first(size);
    Result<void> locked = lock_without_waiting(txn, window);
    if (!locked.ok() && locked.error().code != ErrorCode::kConflict) return locked;
    size_t held = 0;
    while (held < size && holds_all(*window[held])) ++held;
    for (Access* access : window.subspan(held)) {
      for (RowLock& lock : access->locks) release_lock(txn, lock);
    }
    rest = rest.subspan(held);
    if (held > 0) wait = kShortestWait;
    if (held == size) continue;
    if (txn.worker.scheduler.now() > txn.mode.deadline) return conflict();
    txn.worker.scheduler.sleep(
        wait + Duration(txn.worker.random.below(static_cast<uint64_t>(wait.count()))));
    wait = std::min(2 * wait, kLongestWait);
  }
  return {};
}

void add_global_lock(Footprint& footprint) {
  std::erase_if(footprint, is_global_lock);
  footprint.insert(footprint.begin(), global_lock());
}

Result<void> await_global_lock(Txn& txn, const Footprint& footprint) {
  if (footprint.empty() || !is_global_lock(footprint.front())) return {};
  return lock_in_order(txn, {global_lock()});
}

Result<void> try_global_lock(Txn& txn) {
  txn.worker.scheduler.will_block();
  Access* const row = &access_to(txn, global_lock());
  return lock_without_waiting(txn, {&row, 1});
}

}  // namespace tactus
