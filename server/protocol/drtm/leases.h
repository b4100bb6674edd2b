// DrTM's read leases. The readers of a row share one lease, and nobody releases it: it ends by
// itself.
//
// A lease only ever spares a validation. A row that could not be leased, or whose lease cannot be
// confirmed, is validated by its version like any other.
#pragma once

#include <span>

#include "server/txn/transaction.h"

namespace tactus {

// The leases of one run.
class Leases {
 public:
  Leases(Txn& txn, Duration length) : txn_(txn), length_(length) {}

  void clear() { held_.clear(); }

  // Takes or joins a lease on each of the fetched rows that is still as it was seen.
  void take(std::span<Access* const> accesses);

  // Confirms the reads whose leases still hold, on nodes that have entered the epoch. The run must
  // hold all its locks. It sends nothing.
  void confirm(Epoch epoch);

 private:
  struct Lease {
    uint64_t word = 0;
    Stamp covered;  // The version that the row had under the lease.
  };

  struct Attempt;

  // Zero unless a lease was taken on the version that the access has seen.
  uint64_t word_of(const Access& access) const;
  void take_in_rounds(std::span<Attempt> attempts);
  void stall_into_last_quarter(Instant asked_at);

  Txn& txn_;
  Duration length_;
  AccessMap<Lease> held_;
};

}  // namespace tactus
