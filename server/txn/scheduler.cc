#include "server/txn/scheduler.h"

#include <cxxabi.h>

#include <algorithm>
#include <boost/context/detail/fcontext.hpp>
#include <boost/context/protected_fixedsize_stack.hpp>
#include <cstring>
#include <mutex>
#include <utility>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#endif
#ifdef __SANITIZE_THREAD__
#include <sanitizer/tsan_interface.h>
#endif

namespace tactus {
namespace {

namespace context = boost::context;

constexpr size_t kStackBytes = size_t{1} << 20;  // Address space; only touched pages cost memory.
constexpr size_t kStackColours = 8;
constexpr size_t kStackColourBytes = 512;

// Keeps stacks for the next view's fibers.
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

// The runtime keeps the exceptions being handled per thread (the Itanium ABI's __cxa_eh_globals),
// and a procedure may wait inside a catch block.
struct HandledExceptions {
  void* caught = nullptr;
  unsigned uncaught = 0;
};

using context::detail::fcontext_t;
using context::detail::transfer_t;

// Boost's switch is entered by a call and left by a jump, after which the CPU mispredicts every
// return up the stack. This one pairs its call with a return, and fibers mostly wait at the same
// depth of the same functions, so those predictions hold.
[[gnu::naked, gnu::no_sanitize_address, gnu::no_sanitize_thread]] transfer_t jump(fcontext_t /*to*/,
                                                                                  void* /*data*/) {
  asm("lea 1f(%rip), %rax\n"
      "push %rax\n"
      "jmp *jump_fcontext@GOTPCREL(%rip)\n"
      "1: ret");
}

}  // namespace

class Fiber {
 public:
  // Stands for the thread's own stack.
  Fiber() = default;

  // Fibers that take turns have different numbers, so that their stacks use different cache sets.
  Fiber(std::function<void()> body, size_t number)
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

  ~Fiber() {
    if (stack_.sp == nullptr) return;
    StackPool::give_back(stack_);
#ifdef __SANITIZE_THREAD__
    __tsan_destroy_fiber(tsan_self_);
#endif
  }

  // Makes this one stand for the calling thread.
  void adopt_thread() {
    thread_ = this;
    thread_exceptions_ = abi::__cxa_get_globals();
#ifdef __SANITIZE_THREAD__
    tsan_self_ = __tsan_get_current_fiber();
#endif
  }

  bool finished() const { return finished_; }

  // From within this fiber. Returns once another switches back to it.
  [[gnu::always_inline]] void switch_to(Fiber& next) {
    successor_ = &next;
    next.thread_ = thread_;
    void* const handled = thread_->thread_exceptions_;
    std::memcpy(static_cast<void*>(&exceptions_), handled, sizeof exceptions_);
    std::memcpy(handled, &next.exceptions_, sizeof exceptions_);
    const fcontext_t target = next.context_;
#ifdef __SANITIZE_ADDRESS__
    __sanitizer_start_switch_fiber(finished_ ? nullptr : &fake_stack_, next.asan_bottom_,
                                   next.asan_size_);
#endif
#ifdef __SANITIZE_THREAD__
    __tsan_switch_to_fiber(next.tsan_self_, 0);
#endif
    arrive(jump(target, this));
  }

  bool suspended = false;
  bool skip = false;  // Cancelled before it began.

 private:
  static void start(transfer_t from) noexcept {
    Fiber& self = *static_cast<Fiber*>(from.data)->successor_;
    self.arrive(from);
    try {
      if (!self.skip) self.body_();
    } catch (const Cancelled&) {  // NOLINT(bugprone-empty-catch): unwinding was the point.
    }
    self.finished_ = true;
    self.switch_to(*self.thread_);
  }

  // NOLINTNEXTLINE(readability-convert-member-functions-to-static): not under AddressSanitizer.
  [[gnu::always_inline]] void arrive(transfer_t from) {
    Fiber& left = *static_cast<Fiber*>(from.data);
#ifdef __SANITIZE_ADDRESS__
    __sanitizer_finish_switch_fiber(fake_stack_, &left.asan_bottom_, &left.asan_size_);
#endif
    left.context_ = from.fctx;
  }

  fcontext_t context_ = nullptr;
  Fiber* thread_ = nullptr;
  Fiber* successor_ = nullptr;
  HandledExceptions exceptions_;
  void* thread_exceptions_ = nullptr;
  bool finished_ = false;
  std::function<void()> body_;
  context::stack_context stack_;
#ifdef __SANITIZE_ADDRESS__
  void* fake_stack_ = nullptr;
  const void* asan_bottom_ = nullptr;
  size_t asan_size_ = 0;
#endif
#ifdef __SANITIZE_THREAD__
  void* tsan_self_ = nullptr;
#endif
};

Scheduler::Scheduler(const Clock& clock)
    : clock_(clock), now_(clock.now()), thread_(std::make_unique<Fiber>()) {}

Scheduler::~Scheduler() { cancel(); }

Fiber& Scheduler::spawn(std::function<void()> body) {
  Fiber& fiber = *fibers_.emplace_back(std::make_unique<Fiber>(std::move(body), fibers_.size()));
  ready_.push_back(&fiber);
  return fiber;
}

bool Scheduler::run() {
  now_ = clock_.now();
  for (auto alarm = alarms_.begin(); alarm != alarms_.end() && alarm->first <= now_; ++alarm)
    resume(*alarm->second);
  while (!sleepers_.empty() && sleepers_.front().until <= now_) {
    ready_.push_back(sleepers_.front().fiber);
    std::pop_heap(sleepers_.begin(), sleepers_.end());
    sleepers_.pop_back();
  }
  if (ready_.empty()) return false;
  running_.swap(ready_);
  for (turn_ = 0; turn_ < running_.size(); ++turn_) enter(*running_[turn_]);
  running_.clear();
  return true;
}

void Scheduler::resume(Fiber& fiber) {
  if (std::exchange(fiber.suspended, false)) ready_.push_back(&fiber);
}

void Scheduler::cancel() {
  cancelled_ = true;
  while (!fibers_.empty()) {
    fibers_.back()->skip = true;
    enter(*fibers_.back());
  }
  ready_.clear();
  sleepers_.clear();
  alarms_.clear();
}

void Scheduler::suspend() {
  current_->suspended = true;
  leave();
}

void Scheduler::suspend_until(Instant until) {
  const auto alarm = alarms_.emplace(until, current_);
  suspend();
  alarms_.erase(alarm);
}

void Scheduler::yield() {
  ready_.push_back(current_);
  leave();
}

void Scheduler::step_aside() {
  if (!has_others()) return;
  running_.push_back(current_);
  leave();
}

void Scheduler::sleep(Duration duration) {
  sleepers_.push_back({now_ + duration, current_});
  std::push_heap(sleepers_.begin(), sleepers_.end());
  leave();
}

// Returns when a fiber has finished, or the last of this run() has left.
void Scheduler::enter(Fiber& fiber) {
  current_ = &fiber;
  thread_->adopt_thread();
  thread_->switch_to(fiber);
  const Fiber* const last = std::exchange(current_, nullptr);
  if (last->finished())
    std::erase_if(fibers_, [&](const auto& each) { return each.get() == last; });
}

void Scheduler::leave() {
  if (!cancelled_) {
    Fiber& leaving = *current_;
    leaving.switch_to(has_others() ? *(current_ = running_[++turn_]) : *thread_);
  }
  if (cancelled_) throw Cancelled{};
}

}  // namespace tactus
