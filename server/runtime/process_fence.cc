#include "server/runtime/process_fence.h"

#include <linux/membarrier.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <mutex>

#include "common/log.h"

namespace tactus {
namespace {

bool membarrier(int command) { return syscall(SYS_membarrier, command, 0, 0) == 0; }

// For a kernel or a sandbox without membarrier(). Taking away access to a page that is in use makes
// the kernel interrupt each CPU that runs the process, and an interrupt empties its store buffer.
void fence_by_tlb_flush() {
  static std::mutex mutex;
  static void* const page = mmap(nullptr, 1, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  const std::lock_guard lock(mutex);
  TACTUS_CHECK(page != MAP_FAILED && mprotect(page, 1, PROT_READ | PROT_WRITE) == 0);
  *static_cast<volatile char*>(page) = 1;
  TACTUS_CHECK(mprotect(page, 1, PROT_NONE) == 0);
}

}  // namespace

void fence_all_threads() {
  static const bool registered = membarrier(MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED);
  if (!registered || !membarrier(MEMBARRIER_CMD_PRIVATE_EXPEDITED)) fence_by_tlb_flush();
}

}  // namespace tactus
