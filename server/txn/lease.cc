#include "server/txn/lease.h"

namespace tactus {
namespace {

constexpr size_t kLeasesPerRound = 1024;
constexpr int kMaxRounds = 2;  // The second replaces a lease that has ended.

struct Attempt {
  Access* access = nullptr;
  uint64_t expected = 0;
  uint64_t old = 0;
  RowHeader header{};
};

void lease_all(Txn& txn, std::span<Attempt> attempts) {
  const LockWords& words = txn.site.words;
  for (int round = 0; round < kMaxRounds && !attempts.empty(); ++round) {
    const auto lease = words.new_lease();
    if (!lease) return;
    for (Attempt& attempt : attempts) {
      const NodeId owner = txn.placement(*attempt.access).primary;
      txn.round.cas(owner, attempt.access->row.offset, attempt.expected, *lease, &attempt.old);
      txn.round.read(owner, attempt.access->row.offset, sizeof attempt.header, &attempt.header);
    }
    txn.round.wait();
    size_t again = 0;
    for (Attempt& attempt : attempts) {
      Access& access = *attempt.access;
      if (attempt.header.stamp != access.seen ||
          attempt.header.incarnation != access.row.incarnation)
        continue;
      if (attempt.old == attempt.expected) {
        access.lease = *lease;
      } else if (words.is_free(attempt.old)) {
        attempts[again++] = {&access, attempt.old};
      } else {
        access.lease = attempt.old;  // If it is a lock instead, it is never confirmed.
      }
    }
    attempts = attempts.first(again);
  }
}

// Only near a lease's end can its holder and a writer disagree about whether it holds.
void stall_into_last_quarter(Site& site, Instant asked_at) {
  const Duration lease = site.settings.lease;
  const Instant until = asked_at + lease - Duration(site.random.below(lease.count() / 4 + 1));
  if (const Instant now = site.scheduler.now(); now < until) site.scheduler.sleep(until - now);
}

}  // namespace

void take_leases(Txn& txn, std::span<Access* const> accesses) {
  const std::span<Attempt> attempts = txn.allocate_array<Attempt>(accesses.size());
  size_t count = 0;
  for (Access* access : accesses) {
    if (access->seen.present() && access->row.offset != Offset{} && access->lease == 0 &&
        access->locks.empty()) {
      attempts[count++].access = access;
    }
  }
  Site& site = txn.site;
  const bool stalls = count > 0 && strikes(site.chaos, Rarity::kLeaseStall);
  const Instant asked_at = site.scheduler.now();
  for (size_t done = 0; done < count; done += kLeasesPerRound) {
    lease_all(txn, attempts.subspan(done, std::min(kLeasesPerRound, count - done)));
  }
  if (stalls) stall_into_last_quarter(site, asked_at);
}

void confirm_leases(Txn& txn, Epoch epoch) {
  const Site& site = txn.site;
  std::optional<ClusterTime> time;
  for (Access* access : txn.accesses) {
    if (access->lease == 0) continue;
    if (!time) time = site.words.time();
    if (!time) return;
    const bool entered =
        txn.is_local(*access) || site.epochs.entered_by(txn.placement(*access).primary) >= epoch;
    access->confirmed |= entered && site.words.lease_holds(access->lease, *time);
  }
}

}  // namespace tactus
