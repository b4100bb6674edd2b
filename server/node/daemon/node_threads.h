// The threads that run a node, and the watchdog that keeps its workers going.
#pragma once

#include <array>
#include <condition_variable>
#include <deque>
#include <mutex>
#include <optional>
#include <thread>

#include "common/doorbell.h"
#include "server/node/daemon/fault_handler.h"
#include "server/node/node.h"

namespace tactus {

// Each worker has one thread that polls it and one spare, and gains a thread for each procedure
// that is detached at the same time. They all last until the node stops, since a plugin may still
// refer to a thread's variables. Every other actor has one thread.
class NodeThreads {
 public:
  // Code that stays in a plugin for `time_limit` is abandoned.
  NodeThreads(const Node& node, Duration time_limit);
  ~NodeThreads();

  // Stops the workers. Returns false if a plugin's code is still running after a moment; the
  // process must then exit without destroying anything.
  [[nodiscard]] bool stop_workers();

  // Stops the actors that are not workers, and waits for them.
  void stop_others() { others_.reset(); }

 private:
  // Beyond this many, a worker waits for its procedure.
  static constexpr size_t kMostThreadsPerWorker = 128;

  struct Thread {
    explicit Thread(Handoff& handoff) : guarded(handoff) {}

    GuardedThread guarded;
    std::thread thread;
  };

  // The watchdog reads the first `count` threads, and takes no lock.
  struct Pool {
    explicit Pool(Handoff& of_worker) : handoff(of_worker) {}

    Handoff& handoff;
    std::array<std::unique_ptr<Thread>, kMostThreadsPerWorker> threads;
    std::atomic<size_t> count = 0;
  };

  void add_thread(Pool& pool);
  void run_worker(Pool& pool, GuardedThread& thread);
  void watch();

  const Duration time_limit_;
  std::deque<Pool> pools_;
  std::optional<ActorThreads> others_;

  std::mutex mutex_;
  std::condition_variable thread_ended_;
  size_t running_ = 0;
  bool stopping_ = false;

  std::atomic<bool> watching_ = true;
  Doorbell watchdog_bell_;
  std::thread watchdog_;
};

}  // namespace tactus
