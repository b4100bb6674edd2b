#include "server/txn/remote_lock.h"

#include "server/txn/admission.h"
#include "server/txn/row_requests.h"

namespace tactus {
namespace {

constexpr size_t kLocksPerRound = 1024;

// The attempt at one lock, a step for each round. A CAS is followed by READs of the row's header
// and of the epoch that its node has entered, which are then both as of after the lock.
class RemoteLock {
 public:
  void begin(RowLock& lock) { lock_ = &lock; }
  std::optional<LockResult> result() const { return result_; }
  NodeId node() const { return lock_->node; }

  void post(Txn& txn) {
    if (result_) return;
    const Access& access = *lock_->access;
    const bool is_self = node() == txn.worker.view.self();
    const FabricTraits& traits = txn.worker.peers.traits();
    if (is_self && lock_->row.offset == Offset{}) {
      take(txn, txn.worker.rows.lock(lock_query(txn, access), access.key, size_to_reserve(access),
                                     lock_->row));
      if (result_) return;
    }
    by_cas_ = lock_->row.offset != Offset{} && (traits.one_sided || !traits.cpu_atomics);
    if (by_cas_) {
      txn.round.cas(node(), lock_->row.offset, expected_, txn.lock_word, &old_);
      txn.round.read(node(), lock_->row.offset, sizeof header_, &header_);
      txn.round.read(node(), kEpochWordOffset, sizeof entered_, &entered_);
      return;
    }
    request_lock(txn.round, node(), lock_query(txn, access), access.key.bytes,
                 size_to_reserve(access));
  }

  void collect(Txn& txn) {
    if (result_) return;
    if (!by_cas_) {
      Reader& replies = txn.round.replies(node());
      const auto result = replies.fixed<LockResult>();
      lock_->row = replies.fixed<RowState>();
      return take(txn, result);
    }
    const bool swapped = old_ == expected_;
    if (header_.incarnation != lock_->row.incarnation) {  // The slot has another row; search again.
      if (swapped) txn.worker.peers.unlock(node(), lock_->row.offset, txn.lock_word);
      lock_->row = {};
      expected_ = 0;
    } else if (swapped) {
      if (node() != txn.worker.view.self()) txn.worker.epochs.note_entered(node(), entered_);
      lock_->row.stamp = header_.stamp;
      lock_->row.rts = header_.rts;
      lock_->row.value_size = header_.value_size;
      lock_->row.slot_size = header_.slot_size;
      take(txn, LockResult::kHeld);
    } else if (txn.worker.lock_words.is_free(old_)) {
      expected_ = old_;
    } else {
      result_ = LockResult::kBusy;
    }
  }

 private:
  void take(Txn& txn, LockResult result) {
    if (result == LockResult::kHeld) txn.hold(*lock_);
    if (result != LockResult::kFound) result_ = result;
  }

  RowLock* lock_ = nullptr;
  std::optional<LockResult> result_;
  bool by_cas_ = false;
  uint64_t expected_ = 0;
  uint64_t old_ = 0;
  RowHeader header_{};
  Epoch entered_{};
};

Result<void> lock_remotely(Txn& txn, std::span<RowLock* const> locks) {
  const std::span<RemoteLock> attempts = txn.allocate_array<RemoteLock>(locks.size());
  for (size_t i = 0; i < locks.size(); ++i) attempts[i].begin(*locks[i]);
  while (std::any_of(attempts.begin(), attempts.end(),
                     [](const RemoteLock& each) { return !each.result(); })) {
    for (RemoteLock& each : attempts) each.post(txn);
    txn.round.wait();
    for (RemoteLock& each : attempts) each.collect(txn);
  }
  for (size_t i = 0; i < locks.size(); ++i)
    TACTUS_TRY(result_of(txn, *attempts[i].result(), *locks[i]));
  return {};
}

}  // namespace

Result<void> lock_in_rounds(Txn& txn, std::span<RowLock* const> locks) {
  const size_t per_round = shrinkable(txn.worker.chaos, "txn.locks_per_round", kLocksPerRound);
  for (size_t done = 0; done < locks.size(); done += per_round) {
    TACTUS_TRY(lock_remotely(txn, locks.subspan(done, std::min(per_round, locks.size() - done))));
  }
  return {};
}

Result<void> result_of(Txn& txn, LockResult result, const RowLock& lock) {
  if (result == LockResult::kHeld) return {};
  if (result == LockResult::kNoMemory) return await_room(txn, lock.node, *lock.access);
  return txn.lose(ConflictCause::kLockBusy, lock.access);
}

}  // namespace tactus
