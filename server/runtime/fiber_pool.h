// Fibers for short tasks that may have to wait, such as taking a lock for a peer.
#pragma once

#include <deque>
#include <functional>
#include <vector>

#include "server/runtime/scheduler.h"

namespace tactus {

// Belongs to one worker in one view. It keeps as many fibers as have ever been busy at once.
class FiberPool {
 public:
  explicit FiberPool(Scheduler& scheduler) : scheduler_(scheduler) {}

  // The task begins at the scheduler's next run(), after the tasks that were started before it.
  void start(std::function<void()> task) {
    tasks_.push_back(std::move(task));
    if (idle_.empty()) {
      scheduler_.spawn([this] { run(); });
      return;
    }
    scheduler_.resume(*idle_.back());
    idle_.pop_back();
  }

 private:
  void run() {
    for (;; scheduler_.suspend()) {
      const std::function<void()> task = std::move(tasks_.front());
      tasks_.pop_front();
      task();
      idle_.push_back(&scheduler_.current());
    }
  }

  Scheduler& scheduler_;
  std::deque<std::function<void()>> tasks_;
  std::vector<Fiber*> idle_;
};

}  // namespace tactus
