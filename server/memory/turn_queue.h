// The calls of one node that wait for working memory, in their order of arrival.
#pragma once

#include <atomic>
#include <list>
#include <mutex>

namespace tactus {

// Thread-safe. It wakes nobody: a waiter asks from time to time whether its turn has come.
class TurnQueue {
 public:
  // A place in the queue, which is given up on destruction.
  class Place {
   public:
    explicit Place(TurnQueue& queue) : queue_(queue) {
      const std::lock_guard lock(queue_.mutex_);
      entry_ = queue_.places_.insert(queue_.places_.end(), this);
    }
    Place(const Place&) = delete;
    Place& operator=(const Place&) = delete;

    ~Place() {
      const std::lock_guard lock(queue_.mutex_);
      if (entry_ == queue_.places_.begin()) queue_.holds_back_ = false;
      queue_.places_.erase(entry_);
    }

    bool is_first() const {
      const std::lock_guard lock(queue_.mutex_);
      return entry_ == queue_.places_.begin();
    }

    // The first waiter calls this when it finds too little memory. It lasts until that one leaves.
    void hold_back_newcomers() { queue_.holds_back_ = true; }

   private:
    TurnQueue& queue_;
    std::list<const Place*>::iterator entry_;
  };

  // Whether a transaction that has no memory yet must join the queue instead of taking some.
  bool holds_back_newcomers() const { return holds_back_; }

 private:
  std::mutex mutex_;
  std::list<const Place*> places_;
  std::atomic<bool> holds_back_ = false;
};

}  // namespace tactus
