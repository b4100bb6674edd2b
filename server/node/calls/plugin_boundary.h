// The line between a node's code and a plugin's.
#pragma once

#include <array>
#include <atomic>
#include <functional>
#include <string_view>

#include "server/node/calls/handoff.h"
#include "server/node/calls/plugin_fault.h"
#include "server/procedure/procedure_registry.h"

namespace tactus {

// Records when one fiber, or one job, is running a plugin's code. Such code touches nothing of its
// worker's, so at those times another thread may take the worker over, and the code may be
// abandoned if it crashes or never ends.
//
// A crossing costs a few plain loads and stores. Handoff explains why it needs no fence.
class PluginBoundary {
 public:
  // `on_view_ended` is called, on the worker's thread, if the view ends while the code is detached.
  explicit PluginBoundary(Handoff& handoff, std::function<void()> on_view_ended = nullptr);
  PluginBoundary(const PluginBoundary&) = delete;
  PluginBoundary& operator=(const PluginBoundary&) = delete;
  ~PluginBoundary();

  // Runs `code()`, which belongs to the routine, and may be nested. Returns false if the code was
  // abandoned; fault() then says why. However it ends, the calling thread has the worker again.
  template <typename Code>
  [[nodiscard]] bool run(const Routine& routine, Code code) {
    return run_erased(routine, [](void* erased) { (*static_cast<Code*>(erased))(); }, &code);
  }
  const PluginFault& fault() const { return fault_; }

  // The plugin's code calls the node's between these two. enter_node() waits for the worker if the
  // code was detached, and returns true if the code has been asked to let other work go first.
  [[gnu::always_inline]] bool enter_node() {
    const char* stack_pointer = nullptr;
    asm("mov %%rsp, %0" : "=r"(stack_pointer));
    if (stack_pointer < stack_limit_) [[unlikely]]
      abandon({PluginFault::Kind::kStackOverflow, 0, __builtin_return_address(0)});
    return cross_to_node();
  }
  [[gnu::always_inline]] void leave_node() {
    handoff_.latest_.store(this, std::memory_order_relaxed);
    crossings_.store(crossings_.load(std::memory_order_relaxed) | 1, std::memory_order_release);
  }

  // Makes the next enter_node() return true.
  void interrupt() { interrupted_.store(true, std::memory_order_relaxed); }

  // Whether the view ended while the code was detached. The frames below run() then belong to a
  // ViewWorker that is gone, so the caller may use only the Dispatcher, and must throw Cancelled.
  bool outlived_view() const { return outlived_view_; }
  void forget_view() { outlived_view_ = false; }

  // For code that always runs on one fiber, whose overflow is then noticed early.
  void set_stack(FiberStack stack) {
    stack_ = stack;
    stack_limit_ = stack.bottom + FiberStack::kReserveBytes;
  }

  // The rest is for the thread that runs the code, and is safe in its signal handlers.

  FiberStack stack() const { return stack_; }
  bool in_plugin() const { return crossings_.load(std::memory_order_acquire) % 2 != 0; }
  // The innermost routine that is running; null if there is none.
  const Routine* routine() const { return routine_.load(std::memory_order_relaxed); }
  // Whether the code has been past the time limit ever since it last left the node.
  bool is_overdue() const { return overdue_at_.load() == crossings_.load(); }

  // Jumps out of the code, with no unwinding, to the innermost run().
  [[noreturn]] void abandon(PluginFault fault);

 private:
  friend class Handoff;

  using JumpBuffer = std::array<void*, 5>;  // As __builtin_setjmp() wants it.
  class Frame;

  bool run_erased(const Routine& routine, void (*code)(void*), void* argument);
  [[gnu::always_inline]] bool cross_to_node() {
    crossings_.store(crossings_.load(std::memory_order_relaxed) + 1, std::memory_order_relaxed);
    std::atomic_signal_fence(std::memory_order_seq_cst);
    if (!interrupted_.load(std::memory_order_relaxed)) [[likely]]
      return false;
    handoff_.rejoin(*this);
    return true;
  }

  Handoff& handoff_;
  std::atomic<uint64_t> crossings_ = 0;  // Odd while the plugin's code runs.
  std::atomic<bool> interrupted_ = false;
  bool outlived_view_ = false;
  const char* stack_limit_ = nullptr;
  std::atomic<const Routine*> routine_ = nullptr;
  JumpBuffer* landing_ = nullptr;
  PluginFault fault_;
  FiberStack stack_;
  const std::function<void()> on_view_ended_;
  std::atomic<uint64_t> overdue_at_ = ~uint64_t{0};  // A value of `crossings_`.

  // Under the Handoff's mutex.
  Handoff::Thread* detached_on_ = nullptr;
  DetachedFiber fiber_;
  uint64_t seen_crossings_ = 0;
  Duration computed_for_{};
};

// Reads the first of a plugin's bytes, so that a bad pointer faults on its side of the boundary.
[[gnu::always_inline]] inline void touch(std::string_view bytes) {
  if (!bytes.empty()) static_cast<void>(*static_cast<const volatile char*>(bytes.data()));
}

}  // namespace tactus
