#include "server/runtime/fiber_stack.h"

#include <sys/mman.h>

#include <mutex>
#include <new>
#include <vector>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#endif

namespace tactus {
namespace {

struct SpareStacks {
  std::mutex mutex;
  std::vector<FiberStack> stacks;
};

SpareStacks& spare() {
  static auto* const instance = new SpareStacks;
  return *instance;
}

FiberStack map_stack() {
  void* const memory = mmap(nullptr, FiberStack::kGuardBytes + FiberStack::kBytes, PROT_NONE,
                            MAP_PRIVATE | MAP_ANONYMOUS | MAP_STACK, -1, 0);
  if (memory == MAP_FAILED) throw std::bad_alloc();
  char* const bottom = static_cast<char*>(memory) + FiberStack::kGuardBytes;
  if (mprotect(bottom, FiberStack::kBytes, PROT_READ | PROT_WRITE) != 0) throw std::bad_alloc();
  return {bottom, bottom + FiberStack::kBytes};
}

}  // namespace

FiberStack FiberStack::take() {
  const std::lock_guard lock(spare().mutex);
  if (spare().stacks.empty()) return map_stack();
  const FiberStack stack = spare().stacks.back();
  spare().stacks.pop_back();
  return stack;
}

void FiberStack::give_back(FiberStack stack) {
#ifdef __SANITIZE_ADDRESS__
  __asan_unpoison_memory_region(stack.bottom, kBytes);
#endif
  const std::lock_guard lock(spare().mutex);
  spare().stacks.push_back(stack);
}

bool FiberStack::open_guard(const char* address) const {
  if (bottom == nullptr || address >= bottom) return false;
  const size_t bytes = (static_cast<size_t>(bottom - address) / kReserveBytes + 2) * kReserveBytes;
  return bytes < kGuardBytes && mprotect(bottom - bytes, bytes, PROT_READ | PROT_WRITE) == 0;
}

void FiberStack::close_guard() const {
  if (bottom != nullptr) mprotect(bottom - kGuardBytes, kGuardBytes, PROT_NONE);
}

}  // namespace tactus
