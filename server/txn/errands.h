// Fibers for work that a peer asks for and that may have to wait, such as taking a lock.
#pragma once

#include <deque>
#include <functional>
#include <vector>

#include "server/txn/scheduler.h"

namespace tactus {

// For one worker in one view. It keeps as many fibers as have ever been busy at once.
class Errands {
 public:
  explicit Errands(Scheduler& scheduler) : scheduler_(scheduler) {}

  // The errand begins at the scheduler's next run(), after those that were started before it.
  void start(std::function<void()> errand) {
    due_.push_back(std::move(errand));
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
      const std::function<void()> errand = std::move(due_.front());
      due_.pop_front();
      errand();
      idle_.push_back(&scheduler_.current());
    }
  }

  Scheduler& scheduler_;
  std::deque<std::function<void()>> due_;
  std::vector<Fiber*> idle_;
};

}  // namespace tactus
