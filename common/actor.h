// An actor is a part of a daemon that works in non-blocking steps. In production each has a thread;
// in a simulation one thread polls them all, and so runs a whole cluster.
#pragma once

#include <atomic>
#include <span>
#include <string_view>
#include <thread>
#include <vector>

#include "common/clock.h"

namespace tactus {

class Actor {
 public:
  virtual ~Actor() = default;

  virtual std::string_view name() const = 0;

  // Does a bounded amount of work, waits for no other actor, and says whether there was any.
  virtual bool poll() = 0;

  // After a poll() that found nothing: the time, on the actor's own clock, at which it next has
  // work even if no event arrives.
  virtual Instant due() const = 0;

  // Returns once poll() may have work, or after wake(). A simulation never calls it.
  virtual void sleep() = 0;

  // Ends a sleep(). Any thread may call it.
  virtual void wake() = 0;
};

// Gives each actor a thread until it is destroyed.
class ActorThreads {
 public:
  explicit ActorThreads(std::span<Actor* const> actors);
  ~ActorThreads();

 private:
  std::vector<Actor*> actors_;
  std::atomic<bool> stopping_ = false;
  std::vector<std::thread> threads_;
};

}  // namespace tactus
