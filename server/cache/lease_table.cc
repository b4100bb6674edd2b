#include "server/cache/lease_table.h"

namespace tactus {

uint64_t LeaseTable::renew(NodeId node, Instant now) {
  const std::lock_guard lock(mutex_);
  Lease& lease = leases_.at(raw(node));
  lease.end = std::max(lease.end, now + length_);
  return lease.generation;
}

std::optional<Instant> LeaseTable::end_of(const Holding& holder, Instant now) {
  const std::lock_guard lock(mutex_);
  Lease& lease = leases_.at(raw(holder.node));
  if (holder.generation == lease.generation && now >= lease.end) ++lease.generation;
  return holder.generation == lease.generation ? std::optional(lease.end) : std::nullopt;
}

}  // namespace tactus
