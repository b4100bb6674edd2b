// What memory_limit = "auto" comes to, and what a limit asks of a host.
#pragma once

#include <cstdint>

#include "common/config/host_memory.h"
#include "common/settings.h"

namespace tactus {

inline constexpr uint64_t kLeastMemoryLimit = uint64_t{32} << 20;
inline constexpr uint64_t kMostMemoryLimit = uint64_t{1} << 40;

// The resident memory that a node never passes.
constexpr uint64_t resident_bound(uint64_t limit) {
  return limit + limit / 4 + (uint64_t{128} << 20);
}

// The size of an arena that a NIC pins. It has room for free blocks among the live ones, for a span
// of every size, and for a reserve.
constexpr uint64_t pinned_arena_bytes(uint64_t limit) {
  return limit + limit / 8 + (uint64_t{32} << 20);
}

// What a node pins on the rdma fabric: its arena, and its buffers for each peer.
uint64_t pinned_bytes(uint64_t limit, const Settings& settings);

// Counts the nodes whose address is one of this host's. Node `here` counts whatever its address,
// and so do those that name the same host. Returns at least 1.
unsigned nodes_on_this_host(const Settings& settings, NodeId here = {});

// The largest limit with which `nodes` nodes, each at its bound, leave a tenth of the memory to the
// kernel and the coordinator; or kLeastMemoryLimit if none does.
uint64_t largest_fitting_limit(const HostMemory& host, unsigned nodes);

// memory_limit in bytes, with "auto" worked out for one of `nodes` nodes that share the host.
uint64_t memory_limit_in_force(const Settings& settings, const HostMemory& host, unsigned nodes);

}  // namespace tactus
