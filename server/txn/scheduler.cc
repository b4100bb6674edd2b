#include "server/txn/scheduler.h"

#include <cxxabi.h>

#include <algorithm>
#include <boost/context/fiber.hpp>
#include <boost/context/protected_fixedsize_stack.hpp>
#include <cstring>
#include <mutex>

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

// The Fiber owns its stack, so Boost has nothing to free.
struct BorrowedStack {
  void deallocate(context::stack_context& /*stack*/) noexcept {}
};

// The runtime keeps the exceptions being handled per thread (the Itanium ABI's __cxa_eh_globals),
// and a procedure may wait inside a catch block.
struct HandledExceptions {
  void* caught = nullptr;
  unsigned uncaught = 0;

  void swap_with_thread() {
    static thread_local void* const thread = abi::__cxa_get_globals();
    const HandledExceptions mine = *this;
    std::memcpy(static_cast<void*>(this), thread, sizeof *this);
    std::memcpy(thread, &mine, sizeof mine);
  }
};

}  // namespace

class Fiber {
 public:
  explicit Fiber(std::function<void()> body) : body_(std::move(body)), stack_(StackPool::take()) {
    self_ = context::fiber(std::allocator_arg,
                           context::preallocated(stack_.sp, stack_.size, stack_), BorrowedStack{},
                           [this](context::fiber&& caller) { return main(std::move(caller)); });
  }

  ~Fiber() {
    StackPool::give_back(stack_);
#ifdef __SANITIZE_THREAD__
    __tsan_destroy_fiber(tsan_self_);
#endif
  }

  bool finished() const { return finished_; }

  void enter() {
    exceptions_.swap_with_thread();
#ifdef __SANITIZE_ADDRESS__
    void* fake_stack = nullptr;
    __sanitizer_start_switch_fiber(&fake_stack, static_cast<char*>(stack_.sp) - stack_.size,
                                   stack_.size);
#endif
#ifdef __SANITIZE_THREAD__
    void* const thread = __tsan_get_current_fiber();
    __tsan_switch_to_fiber(tsan_self_, 0);
#endif
    self_ = std::move(self_).resume();
#ifdef __SANITIZE_THREAD__
    __tsan_switch_to_fiber(thread, 0);
#endif
#ifdef __SANITIZE_ADDRESS__
    __sanitizer_finish_switch_fiber(fake_stack, nullptr, nullptr);
#endif
    exceptions_.swap_with_thread();
  }

  void leave() {
    announce_leaving(&fake_stack_);
    caller_ = std::move(caller_).resume();
    announce_arrival();
  }

  bool suspended = false;
  bool skip = false;  // Cancelled before it began.

 private:
  context::fiber main(context::fiber&& caller) {
    announce_arrival();
    caller_ = std::move(caller);
    try {
      if (!skip) body_();
    } catch (const Cancelled&) {  // NOLINT(bugprone-empty-catch): unwinding was the point.
    }
    finished_ = true;
    announce_leaving(nullptr);
    return std::move(caller_);
  }

  void announce_leaving([[maybe_unused]] void** fake_stack) {
#ifdef __SANITIZE_ADDRESS__
    __sanitizer_start_switch_fiber(fake_stack, caller_stack_, caller_stack_size_);
#endif
  }

  void announce_arrival() {
#ifdef __SANITIZE_ADDRESS__
    __sanitizer_finish_switch_fiber(fake_stack_, &caller_stack_, &caller_stack_size_);
#endif
  }

  std::function<void()> body_;
  context::stack_context stack_;
  context::fiber self_;
  context::fiber caller_;
  HandledExceptions exceptions_;
  bool finished_ = false;
  void* fake_stack_ = nullptr;
#ifdef __SANITIZE_ADDRESS__
  const void* caller_stack_ = nullptr;
  size_t caller_stack_size_ = 0;
#endif
#ifdef __SANITIZE_THREAD__
  void* tsan_self_ = __tsan_create_fiber(0);
#endif
};

Scheduler::Scheduler(const Clock& clock) : clock_(clock), now_(clock.now()) {}

Scheduler::~Scheduler() { cancel(); }

Fiber& Scheduler::spawn(std::function<void()> body) {
  Fiber& fiber = *fibers_.emplace_back(std::make_unique<Fiber>(std::move(body)));
  ready_.push_back(&fiber);
  return fiber;
}

bool Scheduler::run() {
  now_ = clock_.now();
  while (due() <= now_) {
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
}

void Scheduler::suspend() {
  current_->suspended = true;
  leave();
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

void Scheduler::enter(Fiber& fiber) {
  current_ = &fiber;
  fiber.enter();
  current_ = nullptr;
  if (fiber.finished())
    std::erase_if(fibers_, [&](const auto& each) { return each.get() == &fiber; });
}

void Scheduler::leave() {
  if (!cancelled_) current_->leave();
  if (cancelled_) throw Cancelled{};
}

}  // namespace tactus
