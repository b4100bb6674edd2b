// Fibers, so that a transaction can wait for a peer without holding up its worker.
#pragma once

#include <algorithm>
#include <functional>
#include <map>
#include <memory>
#include <vector>

#include "common/clock.h"

namespace tactus {

// Thrown in every waiting fiber when its scheduler is destroyed.
struct Cancelled {};

class Fiber;

// For one thread.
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

  // When the first fiber wakes by itself.
  Instant due() const {
    return std::min(sleepers_.empty() ? kNever : sleepers_.front().until,
                    alarms_.empty() ? kNever : alarms_.begin()->first);
  }

  // As of the start of this run().
  Instant now() const { return now_; }

  // Inside a fiber.
  Fiber& current() const { return *current_; }
  void suspend();
  // As suspend(), but no longer than that.
  void suspend_until(Instant until);
  void yield();
  // Lets the other fibers of this run() take a turn, and goes on within it.
  void step_aside();
  bool has_others() const { return running_.size() > turn_ + 1; }
  void sleep(Duration duration);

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
  std::unique_ptr<Fiber> thread_;
  std::vector<std::unique_ptr<Fiber>> fibers_;
  std::vector<Fiber*> ready_;
  std::vector<Fiber*> running_;
  size_t turn_ = 0;                // In `running_`.
  std::vector<Sleeper> sleepers_;  // A heap.
  std::multimap<Instant, Fiber*> alarms_;
  Fiber* current_ = nullptr;
  bool cancelled_ = false;
};

}  // namespace tactus
