#include "server/node/daemon/fault_handler.h"

#include <dlfcn.h>
#include <malloc.h>
#include <ucontext.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <cstdlib>

#include "server/node/calls/plugin_boundary.h"
#include "server/node/daemon/last_words.h"

namespace tactus {
namespace {

using Kind = PluginFault::Kind;

// Debuggers pass it on silently, and it is ignored by default; Go preempts with it for those
// reasons.
constexpr int kStopSignal = SIGURG;
constexpr greg_t kTrapFlag = 0x100;  // The CPU raises SIGTRAP after each instruction.
constexpr unsigned kMostSteps = 20'000;
constexpr size_t kSignalStackBytes = size_t{128} << 10;

// Well within the default failure_timeout, so that the last words come before the eviction.
constexpr Duration kLongestHeapWait = std::chrono::milliseconds(750);

thread_local GuardedThread* this_thread = nullptr;

// The registers of the code that a signal has interrupted.
class Registers {
 public:
  explicit Registers(void* context)
      : words_(static_cast<ucontext_t*>(context)->uc_mcontext.gregs) {}

  char* instruction() const { return pointer(REG_RIP); }
  char* stack_pointer() const { return pointer(REG_RSP); }
  void set_stepping(bool on) const {
    words_[REG_EFL] = on ? words_[REG_EFL] | kTrapFlag : words_[REG_EFL] & ~kTrapFlag;
  }

 private:
  // NOLINTNEXTLINE(performance-no-int-to-ptr): registers are numbers.
  char* pointer(int name) const { return reinterpret_cast<char*>(words_[name]); }

  greg_t* words_;
};

// Unlike dladdr(), this takes no lock.
const void* library_of(void* address) {
  dl_find_object found{};
  return _dl_find_object(address, &found) == 0 ? found.dlfo_link_map : nullptr;
}

bool is_own_code(const Routine& routine, void* instruction) {
  return library_of(instruction) == library_of(routine.body != nullptr
                                                   ? reinterpret_cast<void*>(routine.body)
                                                   : reinterpret_cast<void*>(routine.job));
}

// The default, or a sanitizer's handler.
std::array<struct sigaction, NSIG> earlier_actions{};

// An instruction that has faulted does so again when the handler returns.
void pass_on(const siginfo_t& info) {
  sigaction(info.si_signo, &earlier_actions.at(info.si_signo), nullptr);
  if (info.si_code <= 0 || info.si_signo == SIGTRAP) std::raise(info.si_signo);
}

}  // namespace

// Handles one signal on one of a worker's threads.
class FaultHandler {
 public:
  static void on_signal(int signal, siginfo_t* info, void* context) {
    const bool is_from_outside = info->si_code <= 0 && info->si_pid != getpid();
    if (this_thread == nullptr || is_from_outside) {
      if (signal != kStopSignal) pass_on(*info);
      return;
    }
    FaultHandler handler(*this_thread, context);
    if (signal == kStopSignal) return handler.on_stop();
    if (signal == SIGTRAP && info->si_code == TRAP_TRACE) return handler.on_step();
    handler.on_fault(*info);
  }

  // The program's destructors have begun to run, so there is no way back.
  static void on_exit() {
    if (this_thread == nullptr) return;
    if (const PluginBoundary* const boundary = this_thread->handoff_.running_on(*this_thread))
      say_last_words(*boundary->routine(), {Kind::kExit});
  }

 private:
  FaultHandler(GuardedThread& thread, void* context)
      : thread_(thread), registers_(context), boundary_(thread.handoff_.running_on(thread)) {}

  void on_stop() {
    if (boundary_ == nullptr || !boundary_->is_overdue() || thread_.tries_heap_) return;
    if (thread_.steps_left_ == 0) note({Kind::kTimeLimit});
    if (thread_.stops_at_once_) abandon();
    if (thread_.steps_left_ == 0) step_out();
  }

  void on_step() {
    if (boundary_ == nullptr || thread_.steps_left_ == 0) {  // The code has entered the node.
      thread_.steps_left_ = 0;
      return registers_.set_stepping(false);
    }
    if (--thread_.steps_left_ == 0 || is_own_code(*thread_.routine_, registers_.instruction()))
      abandon();
  }

  void on_fault(const siginfo_t& info) {
    const int signal = info.si_signo;
    if (thread_.tries_heap_) say_last_words(*thread_.routine_, thread_.fault_);
    if (boundary_ == nullptr) return on_fault_in_node(info);
    const FiberStack stack = boundary_->stack();
    const bool overflowed = signal == SIGSEGV && stack.bottom != nullptr &&
                            registers_.stack_pointer() < stack.bottom + FiberStack::kReserveBytes;
    note({overflowed ? Kind::kStackOverflow : Kind::kSignal, signal});
    // A recursion that allocates goes deepest inside malloc(), with the heap locked.
    if (overflowed && stack.open_guard(static_cast<const char*>(info.si_addr))) return step_out();
    abandon();
  }

  // The node's code cannot be abandoned halfway. If a procedure has called it, a bad address most
  // likely came from that procedure. An abort is one of the node's own checks.
  void on_fault_in_node(const siginfo_t& info) const {
    const int signal = info.si_signo;
    const PluginBoundary* const caller =
        thread_.handoff_.calling_at(thread_, registers_.stack_pointer());
    if (caller != nullptr && (signal == SIGSEGV || signal == SIGBUS))
      say_last_words(*caller->routine(), {Kind::kSignal, signal});
    pass_on(info);
  }

  void note(PluginFault fault) {
    fault.instruction = registers_.instruction();
    thread_.fault_ = fault;
    thread_.routine_ = boundary_->routine();
  }

  // Abandons the code when it is next in its own plugin, where it holds none of a library's locks.
  void step_out() {
    if (is_own_code(*thread_.routine_, registers_.instruction())) abandon();
    thread_.steps_left_ = kMostSteps;
    registers_.set_stepping(true);
  }

  // mallinfo2() takes each of the heap's locks and follows its lists. If the code has left one
  // locked or broken, it hangs or faults here, where the cause is known.
  [[noreturn]] void abandon() {
    thread_.tries_heap_ = true;
    thread_.steps_left_ = 0;
    mallinfo2();
    boundary_->stack().close_guard();
    thread_.tries_heap_ = false;
    boundary_->abandon(thread_.fault_);
  }

  GuardedThread& thread_;
  const Registers registers_;
  PluginBoundary* const boundary_;  // Null if the thread is in the node's own code.
};

void handle_plugin_faults() {
  struct sigaction action{};
  action.sa_sigaction = FaultHandler::on_signal;
  // A handler may leave by a jump, which would leave a blocked signal blocked.
  action.sa_flags = SA_SIGINFO | SA_ONSTACK | SA_NODEFER | SA_RESTART;
  for (const int signal : {SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGABRT, SIGTRAP, kStopSignal})
    sigaction(signal, &action, &earlier_actions.at(signal));
  std::atexit(FaultHandler::on_exit);
}

void GuardedThread::attach() {
  id = pthread_self();
  signal_stack_.reserve(kSignalStackBytes);  // Not resized, which would touch its pages.
  const stack_t stack{.ss_sp = signal_stack_.data(), .ss_flags = 0, .ss_size = kSignalStackBytes};
  sigaltstack(&stack, nullptr);
  this_thread = this;
}

void GuardedThread::detach() {
  this_thread = nullptr;
  const stack_t none{.ss_sp = nullptr, .ss_flags = SS_DISABLE, .ss_size = 0};
  sigaltstack(&none, nullptr);
}

void GuardedThread::stop_overdue_code(bool at_once) {
  stops_at_once_ = at_once;
  pthread_kill(id, kStopSignal);
}

void GuardedThread::check_heap(Duration elapsed) {
  waited_for_heap_ = tries_heap_ ? waited_for_heap_ + elapsed : Duration::zero();
  if (waited_for_heap_ > kLongestHeapWait) say_last_words(*routine_, fault_);
}

}  // namespace tactus
