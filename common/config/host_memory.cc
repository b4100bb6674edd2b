#include "common/config/host_memory.h"

#include <linux/capability.h>
#include <sys/resource.h>
#include <unistd.h>

#include <algorithm>
#include <filesystem>
#include <fstream>
#include <optional>
#include <sstream>
#include <vector>

namespace tactus {
namespace {

namespace fs = std::filesystem;

// cgroup v1 shows "no limit" as a number just under 2^63.
constexpr uint64_t kLeastUnlimited = uint64_t{1} << 62;

// Where a hierarchy of control groups is mounted.
struct Mount {
  fs::path top_group;  // The group that `folder` shows. In a container it may be the container's.
  fs::path folder;
  bool is_v2 = false;
};

bool lists_memory(const std::string& items) {
  return ("," + items + ",").find(",memory,") != std::string::npos;
}

// mountinfo writes a space, and a few other bytes, as a backslash and three octal digits.
std::string unescaped(std::string_view field) {
  std::string path;
  for (size_t i = 0; i < field.size(); ++i) {
    if (field[i] != '\\' || i + 3 >= field.size()) {
      path += field[i];
      continue;
    }
    int byte = 0;
    for (const char digit : field.substr(i + 1, 3)) byte = byte * 8 + (digit - '0');
    path += static_cast<char>(byte);
    i += 3;
  }
  return path;
}

std::vector<Mount> memory_mounts(const std::string& root) {
  std::vector<Mount> mounts;
  std::ifstream file(root + "/proc/self/mountinfo");
  for (std::string line; std::getline(file, line);) {
    std::istringstream fields(line);
    std::string skipped, top_group, folder, type, options;
    fields >> skipped >> skipped >> skipped >> top_group >> folder;
    while (fields >> skipped && skipped != "-") {
    }
    fields >> type >> skipped >> options;
    if (type == "cgroup2" || (type == "cgroup" && lists_memory(options))) {
      mounts.push_back({unescaped(top_group), root + unescaped(folder), type == "cgroup2"});
    }
  }
  return mounts;
}

// Each line of /proc/self/cgroup is NUMBER:CONTROLLERS:GROUP, with no controllers for v2.
std::optional<fs::path> own_group(const std::string& root, bool is_v2) {
  std::ifstream file(root + "/proc/self/cgroup");
  for (std::string line; std::getline(file, line);) {
    std::istringstream fields(line);
    std::string number, controllers, group;
    std::getline(std::getline(std::getline(fields, number, ':'), controllers, ':'), group);
    if (!group.empty() && (is_v2 ? controllers.empty() : lists_memory(controllers))) return group;
  }
  return std::nullopt;
}

// A file that is missing, or that says "max", sets no limit.
uint64_t limit_in(const fs::path& path) {
  uint64_t bytes = 0;
  return std::ifstream(path) >> bytes ? bytes : kNoMemoryLimit;
}

// Returns what follows `name` in a file of names and numbers.
std::optional<uint64_t> field_in(const fs::path& path, std::string_view name,
                                 std::ios_base& (*base)(std::ios_base&) = std::dec) {
  std::ifstream file(path);
  for (std::string word; file >> word;) {
    if (uint64_t number = 0; word == name && file >> base >> number) return number;
  }
  return std::nullopt;
}

uint64_t limit_of_v2_group(const fs::path& folder) {
  return std::min(limit_in(folder / "memory.max"), limit_in(folder / "memory.high"));
}

uint64_t limit_under(const Mount& mount, const fs::path& group) {
  fs::path below = group.lexically_relative(mount.top_group);
  if (below.empty() || *below.begin() == "..") {
    // This process is outside what is mounted, unless a cgroup namespace has renamed its group "/".
    if (group != "/") return kNoMemoryLimit;
    below.clear();
  }
  if (!mount.is_v2) {
    // The kernel has worked out the least of the limits above, even those outside a container.
    const fs::path folder = mount.folder / below;
    return std::min(
        limit_in(folder / "memory.limit_in_bytes"),
        field_in(folder / "memory.stat", "hierarchical_memory_limit").value_or(kNoMemoryLimit));
  }
  fs::path folder = mount.folder;
  uint64_t least = limit_of_v2_group(folder);
  for (const fs::path& name : below) least = std::min(least, limit_of_v2_group(folder /= name));
  return least;
}

uint64_t lockable_memory() {
  const uint64_t capabilities = field_in("/proc/self/status", "CapEff:", std::hex).value_or(0);
  rlimit limit{};
  if ((capabilities >> CAP_IPC_LOCK & 1) != 0 || getrlimit(RLIMIT_MEMLOCK, &limit) != 0 ||
      limit.rlim_max == RLIM_INFINITY) {
    return kNoMemoryLimit;
  }
  return limit.rlim_max;
}

}  // namespace

uint64_t control_group_memory(const std::string& root) {
  uint64_t least = kNoMemoryLimit;
  for (const Mount& mount : memory_mounts(root)) {
    if (const std::optional<fs::path> group = own_group(root, mount.is_v2)) {
      least = std::min(least, limit_under(mount, *group));
    }
  }
  return least < kLeastUnlimited ? least : kNoMemoryLimit;
}

HostMemory read_host_memory() {
  return {.installed = static_cast<uint64_t>(sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE)),
          .control_group = control_group_memory(),
          .lockable = lockable_memory()};
}

}  // namespace tactus
