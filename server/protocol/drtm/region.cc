#include "server/protocol/drtm/region.h"

#include "server/txn/locking.h"

namespace tactus {

// A NIC's CAS that is not atomic against the CPU could also undo a region's store to a lock word.
std::unique_ptr<Htm> usable_htm(const ClusterSettings& settings, const FabricTraits& traits,
                                Chaos* chaos) {
  return traits.cpu_atomics ? make_htm(settings.rtm, chaos) : nullptr;
}

bool Region::open() {
  txn_.may_step_aside = false;  // A switch would close the region.
  if (!htm_.begin()) return false;
  open_ = true;
  txn_.worker.scheduler.observe_next_block(this);
  return true;
}

bool Region::was_aborted() {
  if (!open_ || htm_.survives()) return false;
  withdraw();
  return true;
}

void Region::close() {
  if (!open_) return;
  withdraw();
  htm_.end();
}

void Region::withdraw() {
  open_ = false;
  txn_.worker.scheduler.observe_next_block(nullptr);
}

// Reading a lock word puts it in the hardware's read set, so a peer's CAS on it aborts the region.
bool Region::may_claim(Access& access) const {
  const WorkerContext& worker = txn_.worker;
  const bool found_here = access.is_local() && access.fetched && access.row.offset != Offset{};
  const RowRef ref = found_here ? worker.rows.ref_of(access.row) : RowRef{};
  const uint64_t word = ref ? ref.row->lock.load(std::memory_order_relaxed) : 0;
  if (access.read && worker.lock_words.is_locked(word, txn_.lock_word)) return false;
  if (!access.written()) return true;
  const std::span<RowLock> locks = locks_of(txn_, access);
  const bool is_free = ref && word == 0 && locks.size() == 1 && ref.current();
  return is_free || std::ranges::all_of(locks, &RowLock::held);
}

// The locks are taken with plain stores, which the hardware makes atomic with the region's reads.
bool Region::claim_local_rows() {
  if (!open_ || !std::ranges::all_of(txn_.accesses, [&](Access* row) { return may_claim(*row); }))
    return false;
  // The checks may have closed the region, by growing the transaction's memory.
  if (!open_ || txn_.locks.capacity() - txn_.locks.size() < txn_.writes.size()) return false;
  LocalRows& rows = txn_.worker.rows;
  for (Access* access : txn_.writes) {
    if (!access->written() || access->locks.front().held) continue;
    const RowRef ref = rows.ref_of(access->row);
    ref.row->lock.store(txn_.lock_word, std::memory_order_relaxed);
    RowLock& lock = access->locks.front();
    lock.row = *rows.inspect(ref, txn_.lock_word, Version{});
    txn_.hold(lock);
  }
  return true;
}

}  // namespace tactus
