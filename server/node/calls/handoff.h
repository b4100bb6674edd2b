// Passes a worker from thread to thread, so that a procedure which computes for long holds up
// nobody.
#pragma once

#include <pthread.h>

#include <atomic>
#include <condition_variable>
#include <functional>
#include <mutex>
#include <vector>

#include "common/actor.h"
#include "server/runtime/scheduler.h"

namespace tactus {

class PluginBoundary;

// One thread at a time has the worker, and polls it. If a watchdog finds that thread stuck in a
// plugin's code, it *detaches* the code: the code keeps its thread and its fiber, and a spare
// thread takes the worker. When the code next enters the node it *rejoins*: it waits until the
// worker is between two polls, takes it back, and goes on where it was. The other thread is then a
// spare.
//
// The code and the watchdog must agree on whether it was detached. The code stores that it has
// entered the node, and then loads whether it is interrupted. The watchdog stores that it is
// interrupted, and then loads where it is. Each needs a fence between the two, and the watchdog's
// membarrier() is one for both.
//
// A simulation has no watchdog, and so never detaches anything.
class Handoff {
 public:
  // One of the worker's threads. It outlives the Handoff's use.
  struct Thread {
    pthread_t id{};
    std::atomic<PluginBoundary*> detached = nullptr;
  };

  // Is told of code that has computed for `beyond` longer than the time limit, at each look.
  using OverdueAction = std::function<void(const PluginBoundary&, Thread&, Duration beyond)>;

  // For the thread that has the worker.

  void set_worker(Actor& worker) { worker_ = &worker; }
  Actor& worker() const { return *worker_; }

  // Names the scheduler that the worker runs from now on, if any. What is detached at this moment
  // loses its fiber and its locks, and will find that it has outlived its view.
  void begin_view(Scheduler* scheduler);

  unsigned detached() const { return detached_.load(std::memory_order_relaxed); }

  // For each of the worker's threads.

  // Waits as a spare until the worker has no thread, and takes it. Returns false after close().
  bool take(Thread& thread);
  bool has_spare() const;

  // Polls the worker until another thread wants it, or until close().
  void serve();

  // The boundary whose plugin's code the thread is in; null if it is in the node's. For the
  // thread's own signal handlers, as is the next.
  PluginBoundary* running_on(const Thread& thread) const;

  // The boundary whose plugin has called the node's code that is running at this stack pointer.
  const PluginBoundary* calling_at(const Thread& thread, const char* stack_pointer) const;

  // For the watchdog.

  // Detaches the running code if the worker has not been polled since the last look, which was
  // `elapsed` ago. It neither waits nor allocates, so it works even if a crash has locked the heap.
  void look(Duration elapsed, Duration time_limit, const OverdueAction& on_overdue);

  // Makes every thread leave serve() and take().
  void close();

 private:
  friend class PluginBoundary;

  void add(PluginBoundary& boundary);
  void remove(PluginBoundary& boundary);
  void rejoin(PluginBoundary& boundary);
  void become_holder(Thread& thread);
  void try_detach(PluginBoundary& boundary);
  void time(PluginBoundary& boundary, Duration elapsed, Duration time_limit,
            const OverdueAction& on_overdue);

  // The boundary at which the worker's thread last entered a plugin's code.
  std::atomic<PluginBoundary*> latest_ = nullptr;
  std::atomic<uint64_t> polls_ = 0;
  std::atomic<bool> wanted_ = false;  // The thread that has the worker is to give it up.
  std::atomic<unsigned> detached_ = 0;
  Actor* worker_ = nullptr;

  mutable std::mutex mutex_;
  std::condition_variable for_spares_;
  std::condition_variable for_rejoiners_;
  std::vector<PluginBoundary*> boundaries_;  // Only the thread that has the worker changes it.
  Scheduler* scheduler_ = nullptr;
  Thread* holder_ = nullptr;
  PluginBoundary* just_detached_ = nullptr;  // The scheduler has yet to be told.
  unsigned spares_ = 0;
  unsigned rejoiners_ = 0;
  uint64_t seen_polls_ = 0;
  bool closed_ = false;
};

}  // namespace tactus
