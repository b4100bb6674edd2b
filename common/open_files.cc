#include "common/open_files.h"

#include <dirent.h>
#include <sys/resource.h>
#include <sys/stat.h>

#include <algorithm>
#include <atomic>
#include <climits>

#include "common/clock.h"

namespace tactus {
namespace {

// Enough for a connection to each worker of each peer in a large cluster.
constexpr int kMostReserved = 8192;
constexpr int kMostForHttp = 256;
constexpr int kMostStrangers = 512;
constexpr Duration kExhaustionMemory = std::chrono::seconds(10);

std::atomic<Instant> exhausted_until = Instant{};

}  // namespace

FileBudget FileBudget::current() {
  rlimit files{};
  getrlimit(RLIMIT_NOFILE, &files);
  const int limit = static_cast<int>(std::min<rlim_t>(files.rlim_cur, INT_MAX));
  const int http_ceiling = limit - std::min(limit / 3, kMostReserved);
  return {.limit = limit,
          .rpc_ceiling = http_ceiling - std::min(limit / 16, kMostForHttp),
          .http_ceiling = http_ceiling,
          .strangers = static_cast<size_t>(std::clamp(limit / 12, 4, kMostStrangers))};
}

void raise_file_limit() {
  rlimit files{};
  if (getrlimit(RLIMIT_NOFILE, &files) != 0) return;
  files.rlim_cur = files.rlim_max;
  setrlimit(RLIMIT_NOFILE, &files);
}

void note_files_exhausted() { exhausted_until = host_clock().now() + kExhaustionMemory; }

int exhausted_file_limit() {
  const Instant until = exhausted_until;
  return until != Instant{} && host_clock().now() < until ? FileBudget::current().limit : 0;
}

size_t count_open_files() {
  // Since Linux 6.2 the folder's size is the count.
  if (struct stat folder{}; stat("/proc/self/fd", &folder) == 0 && folder.st_size > 0) {
    return static_cast<size_t>(folder.st_size);
  }
  DIR* const folder = opendir("/proc/self/fd");
  if (folder == nullptr) return 0;
  size_t count = 0;
  while (const dirent* const entry = readdir(folder)) count += entry->d_name[0] != '.' ? 1 : 0;
  closedir(folder);
  return count - 1;  // The folder itself was open.
}

}  // namespace tactus
