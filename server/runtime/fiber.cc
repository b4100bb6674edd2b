#include "server/runtime/fiber.h"

#include <cxxabi.h>

#include <boost/context/protected_fixedsize_stack.hpp>
#include <mutex>
#include <utility>
#include <vector>

#include "server/runtime/scheduler.h"

namespace tactus {
namespace {

namespace context = boost::context;

constexpr size_t kStackBytes = size_t{1} << 20;  // Address space; only touched pages cost memory.
constexpr size_t kStackColours = 8;
constexpr size_t kStackColourBytes = 512;

// Keeps the stacks of finished fibers, so that the next view's fibers need not map new ones.
class StackPool {
 public:
  static context::stack_context take() {
    StackPool& pool = instance();
    const std::lock_guard lock(pool.mutex_);
    if (pool.spare_.empty()) return context::protected_fixedsize_stack(kStackBytes).allocate();
    const context::stack_context stack = pool.spare_.back();
    pool.spare_.pop_back();
    return stack;
  }

  static void give_back(const context::stack_context& stack) {
#ifdef __SANITIZE_ADDRESS__
    __asan_unpoison_memory_region(static_cast<char*>(stack.sp) - kStackBytes, kStackBytes);
#endif
    const std::lock_guard lock(instance().mutex_);
    instance().spare_.push_back(stack);
  }

 private:
  static StackPool& instance() {
    static auto* const pool = new StackPool;
    return *pool;
  }

  std::mutex mutex_;
  std::vector<context::stack_context> spare_;
};

}  // namespace

// Boost's switch is entered by a call and left by a jump, after which the CPU mispredicts every
// return up the stack. This wrapper pairs its call with a return. Fibers mostly wait at the same
// depth of the same functions, so the CPU's predictions then hold.
[[gnu::naked, gnu::no_sanitize_address, gnu::no_sanitize_thread]] Fiber::Transfer Fiber::jump(
    Context /*to*/, void* /*data*/) {
  asm("lea 1f(%rip), %rax\n"
      "push %rax\n"
      "jmp *jump_fcontext@GOTPCREL(%rip)\n"
      "1: ret");
}

Fiber::Fiber(std::function<void()> body, size_t number)
    : body_(std::move(body)), stack_(StackPool::take()) {
  const size_t skipped = number % kStackColours * kStackColourBytes;
  context_ = context::detail::make_fcontext(static_cast<char*>(stack_.sp) - skipped,
                                            stack_.size - skipped, start);
#ifdef __SANITIZE_ADDRESS__
  asan_bottom_ = static_cast<char*>(stack_.sp) - stack_.size;
  asan_size_ = stack_.size;
#endif
#ifdef __SANITIZE_THREAD__
  tsan_self_ = __tsan_create_fiber(0);
#endif
}

Fiber::~Fiber() {
  if (stack_.sp == nullptr) return;
  StackPool::give_back(stack_);
#ifdef __SANITIZE_THREAD__
  __tsan_destroy_fiber(tsan_self_);
#endif
}

void Fiber::adopt_thread() {
  thread_ = this;
  thread_exceptions_ = abi::__cxa_get_globals();
#ifdef __SANITIZE_THREAD__
  tsan_self_ = __tsan_get_current_fiber();
#endif
}

void Fiber::start(Transfer from) noexcept {
  Fiber& self = *static_cast<Fiber*>(from.data)->successor_;
  self.arrive(from);
  try {
    if (!self.cancelled) self.body_();
  } catch (const Cancelled&) {  // NOLINT(bugprone-empty-catch): unwinding was the point.
  }
  self.finished_ = true;
  self.switch_to(*self.thread_);
}

}  // namespace tactus
