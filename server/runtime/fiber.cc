#include "server/runtime/fiber.h"

#include <cxxabi.h>

#include <utility>

#include "server/runtime/scheduler.h"

namespace tactus {
namespace {

namespace context = boost::context;

constexpr size_t kStackColours = 8;
constexpr size_t kStackColourBytes = 512;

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
    : body_(std::move(body)), stack_(FiberStack::take()) {
  const size_t skipped = number % kStackColours * kStackColourBytes;
  context_ =
      context::detail::make_fcontext(stack_.top - skipped, FiberStack::kBytes - skipped, start);
#ifdef __SANITIZE_ADDRESS__
  asan_bottom_ = stack_.bottom;
  asan_size_ = FiberStack::kBytes;
#endif
#ifdef __SANITIZE_THREAD__
  tsan_self_ = __tsan_create_fiber(0);
#endif
}

Fiber::~Fiber() {
  if (stack_.top == nullptr) return;
  FiberStack::give_back(stack_);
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

void Fiber::forget_exceptions() {
  const HandledExceptions none;
  std::memcpy(static_cast<void*>(abi::__cxa_get_globals()), &none, sizeof none);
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
