#include "server/txn/locking.h"

#include "common/decimal_text.h"
#include "common/routing.h"
#include "server/txn/fetch.h"

namespace tactus {
namespace {

constexpr size_t kLocksPerRound = 1024;
constexpr size_t kOrderedWindow = 64;
constexpr Duration kShortestWait = std::chrono::microseconds(5);
constexpr Duration kLongestWait = std::chrono::microseconds(400);

Error out_of_memory(NodeId node) {
  return {
      ErrorCode::kOutOfMemory,
      fmt::format("node {} has reached memory_limit; delete rows, add a node or raise the limit",
                  raw(node))};
}

size_t size_to_reserve(const Access& access) {
  return access.change.kind == Change::Kind::kPut ? access.change.value.size() : 0;
}

Query lock_query(const Txn& txn, const Access& access) {
  Query query = txn.query(access.table, access.partition);
  query.expects_absence = access.fetched && !access.seen.present();
  return query;
}

[[gnu::always_inline]] inline void hold(Txn& txn, Lock& lock) {
  lock.held = true;
  txn.locks.push_back(&lock);
}

void release(Txn& txn, Lock& lock) {
  if (!std::exchange(lock.held, false)) return;
  Site& site = txn.site;
  site.peers.unlock(lock.node, lock.row.offset, txn.lock_word);
  if (lock.node == site.layout.self() && lock.row.stamp == Stamp()) {
    site.writer.graves().push_back({site.owner.ref_of(lock.row), lock.access->partition});
  }
}

// The taking of one lock that this thread's CPU cannot take. Each step is part of one round.
class RemoteLock {
 public:
  void begin(Lock& lock) { lock_ = &lock; }
  std::optional<LockResult> result() const { return result_; }
  NodeId node() const { return lock_->node; }

  void post(Txn& txn) {
    if (result_) return;
    const Access& access = *lock_->access;
    const bool is_self = node() == txn.site.layout.self();
    const FabricTraits& traits = txn.site.peers.traits();
    if (is_self && lock_->row.offset == Offset{}) {
      take(txn, txn.site.owner.lock(lock_query(txn, access), access.key, size_to_reserve(access),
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
    Buffer& request = txn.round.ask(node());
    request.put_fixed(RequestKind::kLock);
    request.put_fixed(lock_query(txn, access));
    request.put_varint(size_to_reserve(access));
    request.put_sized(access.key.bytes);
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
    if (header_.incarnation != lock_->row.incarnation) {
      if (swapped) txn.site.peers.unlock(node(), lock_->row.offset, txn.lock_word);
      lock_->row = {};
      expected_ = 0;
    } else if (swapped) {
      if (node() != txn.site.layout.self()) txn.site.epochs.note_entered(node(), entered_);
      lock_->row.stamp = header_.stamp;
      lock_->row.rts = header_.rts;
      lock_->row.value_size = header_.value_size;
      take(txn, LockResult::kHeld);
    } else if (txn.site.words.is_free(old_)) {
      expected_ = old_;
    } else {
      result_ = LockResult::kBusy;
    }
  }

 private:
  void take(Txn& txn, LockResult result) {
    if (result == LockResult::kHeld) hold(txn, *lock_);
    if (result != LockResult::kFound) result_ = result;
  }

  Lock* lock_ = nullptr;
  std::optional<LockResult> result_;
  bool by_cas_ = false;
  uint64_t expected_ = 0;
  uint64_t old_ = 0;
  RowHeader header_{};
  Epoch entered_{};
};

Result<void> result_of(Txn& txn, LockResult result, const Lock& lock) {
  if (result == LockResult::kHeld) return {};
  if (result == LockResult::kNoMemory) return out_of_memory(lock.node);
  txn.blame = {ConflictCause::kLockBusy, lock.access};
  return conflict();
}

Result<void> lock_remotely(Txn& txn, std::span<Lock* const> locks) {
  const std::span<RemoteLock> takers = txn.allocate_array<RemoteLock>(locks.size());
  for (size_t i = 0; i < locks.size(); ++i) takers[i].begin(*locks[i]);
  while (std::any_of(takers.begin(), takers.end(),
                     [](const RemoteLock& each) { return !each.result(); })) {
    for (RemoteLock& each : takers) each.post(txn);
    txn.round.wait();
    for (RemoteLock& each : takers) each.collect(txn);
  }
  for (size_t i = 0; i < locks.size(); ++i)
    TACTUS_TRY(result_of(txn, *takers[i].result(), *locks[i]));
  return {};
}

bool needs_lock(const Access& access) { return access.written() || !access.listed; }

[[gnu::always_inline]] inline LockResult lock_here(Txn& txn, Lock& lock) {
  const Access& access = *lock.access;
  Owner& owner = txn.site.owner;
  const LockResult result =
      owner.lock_quickly(txn.lock_word, lock.row)
          ? LockResult::kHeld
          : owner.lock(lock_query(txn, access), access.key, size_to_reserve(access), lock.row);
  if (result == LockResult::kHeld) hold(txn, lock);
  return result;
}

Result<void> lock_in_rounds(Txn& txn, std::span<Lock* const> locks) {
  for (size_t done = 0; done < locks.size(); done += kLocksPerRound) {
    TACTUS_TRY(
        lock_remotely(txn, locks.subspan(done, std::min(kLocksPerRound, locks.size() - done))));
  }
  return {};
}

// Writers of a row with several owners compete for the first one's lock before they ask for the
// others. Otherwise each may get some of them, and none all, time after time.
Result<void> lock_first_copies(Txn& txn, std::span<Access* const> accesses,
                               std::span<Lock*> wanted) {
  size_t count = 0;
  for (Access* access : accesses) {
    if (!needs_lock(*access) || txn.placement(*access).owners.size() == 1) continue;
    Lock& first = locks_of(txn, *access).front();
    if (first.held) continue;
    if (txn.site.peers.is_direct(first.node)) {
      TACTUS_TRY(result_of(txn, lock_here(txn, first), first));
    } else {
      wanted[count++] = &first;
    }
  }
  return lock_in_rounds(txn, wanted.first(count));
}

[[gnu::noinline]] Result<void> lock_indirect(Txn& txn, std::span<Access* const> accesses) {
  txn.leave_region();
  locate(txn, accesses);
  size_t most = 0;
  for (Access* access : accesses) most += txn.placement(*access).owners.size();
  const std::span<Lock*> wanted = txn.allocate_array<Lock*>(most);
  if (most > accesses.size()) TACTUS_TRY(lock_first_copies(txn, accesses, wanted));
  size_t count = 0;
  for (Access* access : accesses) {
    if (!needs_lock(*access)) continue;
    for (Lock& lock : locks_of(txn, *access)) {
      if (!lock.held && !txn.site.peers.is_direct(lock.node)) wanted[count++] = &lock;
    }
  }
  return lock_in_rounds(txn, wanted.first(count));
}

bool lacks_addend(const Access& access) {
  return access.change.kind == Change::Kind::kAdd &&
         (!access.fetched || access.seen != access.locks.front().row.stamp);
}

// Fetches the first of the writes. If that is remote, the same round trip serves the additions
// among the next few, except those whose reads are still to be checked.
void fetch_addends(Txn& txn, std::span<Access* const> writes) {
  const RunMode mode = txn.mode;
  txn.mode.from_backups = txn.mode.from_cache = false;
  if (txn.is_local(*writes.front())) {
    fetch(txn, *writes.front(), kLatest);
  } else {
    std::array<Access*, kFetchBatch> rows;
    const auto is_due = [&](const Access* row) {
      return row == writes.front() || (!row->read && lacks_addend(*row));
    };
    const auto end = std::ranges::copy_if(writes.first(std::min(writes.size(), kFetchBatch)),
                                          rows.begin(), is_due)
                         .out;
    fetch(txn, {rows.begin(), end}, kLatest);
  }
  txn.mode = mode;
}

// Of the first of the writes.
Result<void> take_sum(Txn& txn, std::span<Access* const> writes) {
  Access& access = *writes.front();
  if (lacks_addend(access)) fetch_addends(txn, writes);
  const auto sum = DecimalText::sum(
      access.seen.present() ? std::optional(access.value) : std::nullopt, access.change.amount);
  if (!sum) {
    txn.misjudged = true;  // The next run reads the row, and reports it like any bad input.
    return conflict();
  }
  access.change.value = txn.copy(sum->view());
  return {};
}

bool needs_room(const Access& access, const RowState& row) {
  return access.change.kind != Change::Kind::kErase && !is_system_table(access.table) &&
         (!row.stamp.present() || access.change.value.size() > std::max<size_t>(row.value_size, 8));
}

Result<void> check_room(const Txn& txn, const Placement& placement) {
  for (const auto* nodes : {&placement.owners, &placement.followers}) {
    for (const NodeId node : *nodes) {
      if (txn.site.epochs.is_full(node)) return out_of_memory(node);
    }
  }
  return {};
}

[[gnu::always_inline]] inline Lock& sole_lock_of(Txn& txn, Access& access) {
  if (access.locks.empty()) {
    access.locks = {new (txn.allocate(sizeof(Lock)))
                        Lock{&access, txn.placement(access).primary, false, access.row},
                    1};
  }
  return access.locks.front();
}

bool holds_all(const Access& access) {
  return !access.locks.empty() && std::all_of(access.locks.begin(), access.locks.end(),
                                              [](const Lock& lock) { return lock.held; });
}

}  // namespace

std::span<Lock> locks_of(Txn& txn, Access& access) {
  if (!access.locks.empty()) return access.locks;
  const Placement& placement = txn.placement(access);
  access.locks = txn.allocate_array<Lock>(placement.owners.size());
  for (size_t i = 0; i < access.locks.size(); ++i) {
    Lock& lock = access.locks[i];
    lock.access = &access;
    lock.node = placement.owners[i];
    if (lock.node == placement.primary) lock.row = access.row;
  }
  return access.locks;
}

Result<void> lock_without_waiting(Txn& txn, std::span<Access* const> accesses) {
  const Peers& peers = txn.site.peers;
  if (std::any_of(accesses.begin(), accesses.end(), [&](const Access* access) {
        const Placement& placement = txn.placement(*access);
        return !peers.is_direct(placement.primary) || placement.owners.size() > 1;
      })) {
    TACTUS_TRY(lock_indirect(txn, accesses));
  }
  for (Access* access : accesses) {
    if (!needs_lock(*access)) continue;
    const bool sole = txn.placement(*access).owners.size() == 1;
    for (Lock& lock : sole ? std::span(&sole_lock_of(txn, *access), 1) : locks_of(txn, *access)) {
      if (lock.held) continue;
      const LockResult result = lock_here(txn, lock);
      if (result != LockResult::kHeld) return result_of(txn, result, lock);
      txn.interleave();
    }
  }
  return {};
}

Result<void> lock_writes(Txn& txn) {
  TACTUS_TRY(lock_without_waiting(txn, txn.writes));
  return check_writes(txn);
}

Result<void> check_writes(Txn& txn) {
  const Placement* has_room = nullptr;
  for (size_t place = 0; place < txn.writes.size(); ++place) {
    Access* const access = txn.writes[place];
    if (!access->written()) continue;
    for (const Lock& lock : access->locks) {
      const Stamp now = lock.row.stamp;
      if ((access->read && now != access->seen && (now.present() || access->seen.present())) ||
          now.epoch() > access->unchanged_since) {
        txn.misjudged |= access->assumed;
        txn.blame = {ConflictCause::kWriteChanged, access};
        return conflict();
      }
      txn.floor = std::max(txn.floor, now.version());
    }
    if (access->change.kind == Change::Kind::kAdd)
      TACTUS_TRY(take_sum(txn, std::span(txn.writes).subspan(place)));
    if (access->placement != has_room && needs_room(*access, access->locks.front().row)) {
      TACTUS_TRY(check_room(txn, *access->placement));
      has_room = access->placement;
    }
  }
  return {};
}

// Each lock read its row's rts after it was taken, so no reader can have extended it since.
Version last_time_of_overwritten(const Txn& txn) {
  Version last{};
  for (const Access* access : txn.writes) {
    if (!access->written()) continue;
    for (const Lock& lock : access->locks)
      last = std::max({last, lock.row.rts, lock.row.stamp.version()});
  }
  return last;
}

Result<void> lock_in_order(Txn& txn, const Footprint& footprint) {
  std::span<Access*> rest = txn.allocate_array<Access*>(footprint.rows.size());
  for (size_t i = 0; i < rest.size(); ++i) {
    const Footprint::Row& row = footprint.rows[i];
    rest[i] = &txn.access(row.table, row.partition, {row.key, hash_key(row.key)});
    rest[i]->intends_write = row.written;
  }
  for (Duration wait = kShortestWait; !rest.empty();) {
    // A window is tried at once, and whatever lies beyond its first busy row is given back.
    const size_t size = wait == kShortestWait ? std::min(kOrderedWindow, rest.size()) : 1;
    const std::span<Access*> window = rest.first(size);
    Result<void> locked = lock_without_waiting(txn, window);
    if (!locked.ok() && locked.error().code != ErrorCode::kConflict) return locked;
    size_t held = 0;
    while (held < size && holds_all(*window[held])) ++held;
    for (Access* access : window.subspan(held)) {
      for (Lock& lock : access->locks) release(txn, lock);
    }
    rest = rest.subspan(held);
    if (held > 0) wait = kShortestWait;
    if (held == size) continue;
    if (txn.site.scheduler.now() > txn.mode.deadline) return conflict();
    txn.site.scheduler.sleep(wait +
                             Duration(txn.site.random.below(static_cast<uint64_t>(wait.count()))));
    wait = std::min(2 * wait, kLongestWait);
  }
  return {};
}

void add_turn(Footprint& footprint) {
  // A key that is never written, and that comes before every other in the order of locking.
  const Footprint::Row turn{kOutcomeTable, PartitionId{0}};
  std::erase_if(footprint.rows, [&](const Footprint::Row& row) {
    return row.table == turn.table && row.key == turn.key;
  });
  footprint.rows.insert(footprint.rows.begin(), turn);
}

void release_locks(Txn& txn) {
  for (Lock* lock : txn.locks) {
    if (lock->held) release(txn, *lock);
  }
  txn.locks.clear();
}

}  // namespace tactus
