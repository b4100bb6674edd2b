// Fibers, so that a transaction can wait for a peer without holding up its worker.
#pragma once

#include <algorithm>
#include <functional>
#include <map>
#include <memory>
#include <utility>
#include <vector>

#include "common/clock.h"
#include "server/runtime/fiber_stack.h"

namespace tactus {

// Thrown in every waiting fiber when its scheduler is cancelled or destroyed.
struct Cancelled {};

class Fiber;

// Something that must be closed before its fiber blocks, such as a hardware transaction.
class BlockObserver {
 public:
  virtual void before_blocking() = 0;

 protected:
  ~BlockObserver() = default;
};

// A fiber that has kept its thread, while another thread runs its scheduler. Both are null if the
// thread was running no fiber.
struct DetachedFiber {
  Fiber* fiber = nullptr;
  Fiber* thread = nullptr;
};

// Makes the running fiber or thread forget the exceptions that it is throwing or handling. It is
// for after a jump out of their frames.
void forget_exceptions();

// Runs fibers on one thread at a time. A fiber keeps the thread until it waits or yields.
class Scheduler {
 public:
  explicit Scheduler(const Clock& clock);
  ~Scheduler();

  // The fiber starts at the next run().
  Fiber& spawn(std::function<void()> body);

  // Gives a turn to each fiber that is ready, and says whether there was any.
  bool run();

  // Makes a suspended fiber ready; does nothing to any other.
  void resume(Fiber& fiber);

  // Unwinds every fiber.
  void cancel();

  // Takes the scheduler over from a thread that is inside run() or cancel(). The fiber that runs
  // there must leave the scheduler alone until it has called reattach().
  DetachedFiber detach();

  // Takes the scheduler back, on the detached fiber, while no other thread is running it.
  void reattach(DetachedFiber detached);

  // Lets go of a detached fiber, which may then outlive the scheduler and must never wait. When it
  // ends, Cancelled is thrown from the run() or cancel() that its thread was in.
  void disown(DetachedFiber detached);

  // When the first sleep or timed wait ends; kNever if there is none.
  Instant due() const {
    return std::min(sleepers_.empty() ? kNever : sleepers_.front().until,
                    alarms_.empty() ? kNever : alarms_.begin()->first);
  }

  // The time at which this run() began.
  Instant now() const { return now_; }

  // The remaining functions are for the running fiber.

  Fiber& current() const { return *current_; }
  FiberStack stack() const;

  // Waits for resume().
  void suspend();
  void suspend_until(Instant until);
  void sleep(Duration duration);

  // Waits for the next run(), so that the worker can poll its peers and seal epochs.
  void yield();

  // Lets the other fibers of this run() take a turn, and then continues in the same run().
  void step_aside();
  bool has_others() const { return running_.size() > turn_ + 1; }

  // Has the observer called once, at the next will_block(). Null withdraws it.
  void observe_next_block(BlockObserver* observer) { block_observer_ = observer; }

  // Announces that the fiber is about to switch, use the network or do something else that is slow.
  // Every wait above announces itself.
  void will_block() {
    if (block_observer_ != nullptr) [[unlikely]] {
      std::exchange(block_observer_, nullptr)->before_blocking();
    }
  }

 private:
  struct Sleeper {
    Instant until;
    Fiber* fiber;

    bool operator<(const Sleeper& other) const { return until > other.until; }
  };

  void enter(Fiber& fiber);
  void leave();

  const Clock& clock_;
  Instant now_;
  Fiber* thread_ = nullptr;  // Stands for the thread's own stack while a fiber runs.
  std::vector<std::unique_ptr<Fiber>> fibers_;
  std::vector<Fiber*> ready_;
  std::vector<Fiber*> running_;
  size_t turn_ = 0;                // In `running_`.
  std::vector<Sleeper> sleepers_;  // A heap.
  std::multimap<Instant, Fiber*> alarms_;
  Fiber* current_ = nullptr;
  BlockObserver* block_observer_ = nullptr;
  bool cancelled_ = false;
};

}  // namespace tactus
