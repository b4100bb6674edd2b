// A stack and the switch to it. Only the scheduler includes this file.
#pragma once

#include <boost/context/detail/fcontext.hpp>
#include <chrono>
#include <cstring>
#include <functional>
#include <memory>
#include <optional>

#include "server/runtime/fiber_stack.h"

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#endif
#ifdef __SANITIZE_THREAD__
#include <sanitizer/tsan_interface.h>
#endif

namespace tactus {

class Fiber {
 public:
  // Makes the fiber that stands for a thread's own stack.
  Fiber() = default;

  // Fibers that take turns should have different numbers, so that the tops of their stacks fall in
  // different sets of the CPU's cache.
  Fiber(std::function<void()> body, size_t number);
  ~Fiber();

  // Makes this fiber stand for the calling thread.
  void adopt_thread();

  static void forget_exceptions();

  bool finished() const { return finished_; }
  FiberStack stack() const { return stack_; }

  // Leaves this fiber, which must be the running one. Returns once another switches back to it.
  [[gnu::always_inline]] void switch_to(Fiber& next) {
    successor_ = &next;
    next.thread_ = thread_;
    void* const handled = thread_->thread_exceptions_;
    std::memcpy(static_cast<void*>(&exceptions_), handled, sizeof exceptions_);
    std::memcpy(handled, &next.exceptions_, sizeof exceptions_);
    const Context target = next.context_;
#ifdef __SANITIZE_ADDRESS__
    __sanitizer_start_switch_fiber(finished_ ? nullptr : &fake_stack_, next.asan_bottom_,
                                   next.asan_size_);
#endif
#ifdef __SANITIZE_THREAD__
    __tsan_switch_to_fiber(next.tsan_self_, 0);
#endif
    arrive(jump(target, this));
  }

  // While this is set, the scheduler adds to it the time for which the fiber does not run.
  std::optional<std::chrono::nanoseconds> time_away;
  bool suspended = false;
  bool cancelled = false;  // If the body has not begun, it never does.
  // For a thread's own fiber: the one that the thread is running, if its scheduler has let it go.
  std::unique_ptr<Fiber> disowned;

 private:
  using Context = boost::context::detail::fcontext_t;
  using Transfer = boost::context::detail::transfer_t;

  // The C++ runtime keeps the exceptions being handled per thread (the Itanium ABI's
  // __cxa_eh_globals). A procedure may wait inside a catch block, so each fiber needs its own.
  struct HandledExceptions {
    void* caught = nullptr;
    unsigned uncaught = 0;
  };

  static Transfer jump(Context to, void* data);
  static void start(Transfer from) noexcept;

  // NOLINTNEXTLINE(readability-convert-member-functions-to-static): not under AddressSanitizer.
  [[gnu::always_inline]] void arrive(Transfer from) {
    Fiber& left = *static_cast<Fiber*>(from.data);
#ifdef __SANITIZE_ADDRESS__
    __sanitizer_finish_switch_fiber(fake_stack_, &left.asan_bottom_, &left.asan_size_);
#endif
    left.context_ = from.fctx;
  }

  Context context_ = nullptr;
  Fiber* thread_ = nullptr;
  Fiber* successor_ = nullptr;
  HandledExceptions exceptions_;
  void* thread_exceptions_ = nullptr;
  bool finished_ = false;
  std::function<void()> body_;
  FiberStack stack_;
#ifdef __SANITIZE_ADDRESS__
  void* fake_stack_ = nullptr;
  const void* asan_bottom_ = nullptr;
  size_t asan_size_ = 0;
#endif
#ifdef __SANITIZE_THREAD__
  void* tsan_self_ = nullptr;
#endif
};

}  // namespace tactus
