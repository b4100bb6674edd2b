#include "server/node/daemon/node_threads.h"

#include <algorithm>
#include <system_error>

#include "common/log.h"
#include "server/node/calls/plugin_boundary.h"
#include "server/node/daemon/last_words.h"
#include "server/runtime/process_fence.h"

namespace tactus {
namespace {

using namespace std::chrono_literals;

// A procedure is detached after one or two of these. While one is, others like it may be queued,
// each of which would hold the worker for as long, so the watchdog then looks more often.
constexpr Duration kLookInterval = 40ms;
constexpr Duration kAlertLookInterval = 4ms;

// A longer gap between two looks means that the process was paused, and does not count.
constexpr Duration kLongestGap = 200ms;

// Overdue code that does not come out of a library is abandoned there. If it does not even take the
// signal, the node ends.
constexpr Duration kLongestStepOut = 500ms;
constexpr Duration kLongestStop = 3s;

constexpr Duration kLongestExit = 1s;

void stop_overdue(const PluginBoundary& boundary, Handoff::Thread& thread, Duration beyond) {
  const Routine* const routine = boundary.routine();
  if (beyond > kLongestStop && routine != nullptr)
    say_last_words(*routine, {PluginFault::Kind::kTimeLimit});
  static_cast<GuardedThread&>(thread).stop_overdue_code(beyond > kLongestStepOut);
}

}  // namespace

NodeThreads::NodeThreads(const Node& node, Duration time_limit) : time_limit_(time_limit) {
  std::vector<Actor*> others(node.actors().begin(), node.actors().end());
  for (Handoff* handoff : node.handoffs()) {
    std::erase(others, &handoff->worker());
    add_thread(pools_.emplace_back(*handoff));
  }
  others_.emplace(others);
  watchdog_bell_.arm();  // Makes its descriptor now, while there is one to be had.
  watchdog_ = std::thread([this] { watch(); });
}

NodeThreads::~NodeThreads() {
  while (!stop_workers()) {
  }
  watching_ = false;
  watchdog_bell_.ring();
  watchdog_.join();
  for (Pool& pool : pools_) {
    for (size_t number = 0; number < pool.count; ++number) pool.threads[number]->thread.join();
  }
}

bool NodeThreads::stop_workers() {
  std::unique_lock lock(mutex_);
  stopping_ = true;
  for (Pool& pool : pools_) pool.handoff.close();
  return thread_ended_.wait_for(lock, kLongestExit, [this] { return running_ == 0; });
}

void NodeThreads::add_thread(Pool& pool) {
  const std::lock_guard lock(mutex_);
  if (stopping_ || pool.count == kMostThreadsPerWorker) return;
  auto added = std::make_unique<Thread>(pool.handoff);
  added->thread =
      std::thread([this, &pool, thread = added.get()] { run_worker(pool, thread->guarded); });
  pool.threads[pool.count] = std::move(added);
  ++pool.count;
  ++running_;
}

void NodeThreads::run_worker(Pool& pool, GuardedThread& thread) {
  pthread_setname_np(pthread_self(), std::string(pool.handoff.worker().name()).c_str());
  thread.attach();
  while (pool.handoff.take(thread)) {
    try {
      if (!pool.handoff.has_spare()) add_thread(pool);
    } catch (const std::system_error& failure) {
      log_warning("cannot start a spare thread, so a slow procedure will hold up {}: {}",
                  pool.handoff.worker().name(), failure.what());
    }
    pool.handoff.serve();
  }
  GuardedThread::detach();
  const std::lock_guard lock(mutex_);
  --running_;
  thread_ended_.notify_all();
}

// Once it is going it neither allocates nor waits for a lock, since a crash may have left any held.
void NodeThreads::watch() {
  pthread_setname_np(pthread_self(), "watchdog");
  const Handoff::OverdueAction on_overdue = stop_overdue;
  fence_all_threads();  // The first is slow.
  for (Instant last = host_clock().now(); watching_;) {
    const bool alert =
        std::ranges::any_of(pools_, [](const Pool& pool) { return pool.handoff.detached() > 0; });
    watchdog_bell_.arm();
    watchdog_bell_.wait(alert ? kAlertLookInterval : kLookInterval);
    const Instant now = host_clock().now();
    const Duration elapsed = std::min(now - std::exchange(last, now), kLongestGap);
    for (Pool& pool : pools_) {
      pool.handoff.look(elapsed, time_limit_, on_overdue);
      for (size_t number = 0; number < pool.count; ++number)
        pool.threads[number]->guarded.check_heap(elapsed);
    }
  }
}

}  // namespace tactus
