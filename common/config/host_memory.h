// How much memory this process may have: the host's, its control groups' and its locked memory.
#pragma once

#include <cstdint>
#include <string>

namespace tactus {

inline constexpr uint64_t kNoMemoryLimit = UINT64_MAX;

struct HostMemory {
  uint64_t installed = 0;
  uint64_t control_group = kNoMemoryLimit;
  uint64_t lockable = kNoMemoryLimit;  // The hard limit, to which a daemon raises its soft one.

  uint64_t usable() const { return installed < control_group ? installed : control_group; }
};

HostMemory read_host_memory();

// Returns the least memory limit of this process's control group and those above it, under cgroup
// v1 or v2. memory.high counts as a limit, because the kernel throttles a process that passes it.
// `root` is put before every path, for tests.
uint64_t control_group_memory(const std::string& root = "");

}  // namespace tactus
