#include "server/protocol/drtm/leases.h"

namespace tactus {
namespace {

constexpr size_t kLeasesPerRound = 1024;
constexpr int kMaxRounds = 2;  // The first may find a lease that has ended; the second replaces it.

}  // namespace

struct Leases::Attempt {
  Access* access = nullptr;
  uint64_t expected = 0;
  uint64_t old = 0;
  RowHeader header{};
};

void Leases::take(std::span<Access* const> accesses) {
  const std::span<Attempt> attempts = txn_.allocate_array<Attempt>(accesses.size());
  size_t count = 0;
  for (Access* access : accesses) {
    if (access->seen.present() && access->row.offset != Offset{} && word_of(*access) == 0 &&
        access->locks.empty()) {
      attempts[count++].access = access;
    }
  }
  const bool stalls = count > 0 && strikes(txn_.worker.chaos, Rarity::kLeaseStall);
  const Instant asked_at = txn_.worker.scheduler.now();
  const size_t per_round = shrinkable(txn_.worker.chaos, "drtm.leases_per_round", kLeasesPerRound);
  for (size_t done = 0; done < count; done += per_round) {
    take_in_rounds(attempts.subspan(done, std::min(per_round, count - done)));
  }
  if (stalls) stall_into_last_quarter(asked_at);
}

// A writer that outwaits a lease hears nothing from this node, not even its epoch. So a lease
// confirms a read only if the row's node has already entered the reader's epoch.
void Leases::confirm(Epoch epoch) {
  if (held_.empty()) return;
  const WorkerContext& worker = txn_.worker;
  const std::optional<ClusterTime> time = worker.lock_words.time();
  if (!time) return;
  for (Access* access : txn_.accesses) {
    const bool entered =
        access->is_local() || worker.epochs.entered_by(access->placement->primary) >= epoch;
    access->confirmed |= entered && worker.lock_words.lease_holds(word_of(*access), *time);
  }
}

uint64_t Leases::word_of(const Access& access) const {
  const Lease lease = held_.get(access);
  return lease.covered == access.seen ? lease.word : 0;
}

// Each CAS is followed by a READ of the row's header, which shows whether the row is still as seen.
void Leases::take_in_rounds(std::span<Attempt> attempts) {
  const LockWords& words = txn_.worker.lock_words;
  for (int round = 0; round < kMaxRounds && !attempts.empty(); ++round) {
    const std::optional<uint64_t> lease = words.new_lease(length_);
    if (!lease) return;
    for (Attempt& attempt : attempts) {
      const NodeId owner = attempt.access->placement->primary;
      txn_.round.cas(owner, attempt.access->row.offset, attempt.expected, *lease, &attempt.old);
      txn_.round.read(owner, attempt.access->row.offset, sizeof attempt.header, &attempt.header);
    }
    txn_.round.wait();
    size_t again = 0;
    for (Attempt& attempt : attempts) {
      Access& access = *attempt.access;
      if (attempt.header.stamp != access.seen ||
          attempt.header.incarnation != access.row.incarnation)
        continue;
      if (attempt.old == attempt.expected) {
        held_[access] = {*lease, access.seen};
      } else if (words.is_free(attempt.old)) {
        attempts[again++] = {&access, attempt.old};
      } else {
        // This joins another reader's lease. If the word is a write lock, it is never confirmed.
        held_[access] = {attempt.old, access.seen};
      }
    }
    attempts = attempts.first(again);
  }
}

// A simulation stalls a run here, because only near a lease's end can its holder and a writer
// disagree about whether it holds.
void Leases::stall_into_last_quarter(Instant asked_at) {
  WorkerContext& worker = txn_.worker;
  const Instant until = asked_at + length_ - Duration(worker.random.below(length_.count() / 4 + 1));
  if (const Instant now = worker.scheduler.now(); now < until) worker.scheduler.sleep(until - now);
}

}  // namespace tactus
