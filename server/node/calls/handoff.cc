#include "server/node/calls/handoff.h"

#include <utility>

#include "server/node/calls/plugin_boundary.h"
#include "server/runtime/process_fence.h"

namespace tactus {

void Handoff::begin_view(Scheduler* scheduler) {
  const std::lock_guard lock(mutex_);
  for (PluginBoundary* boundary : boundaries_) {
    if (boundary->detached_on_ == nullptr || std::exchange(boundary->outlived_view_, true))
      continue;
    if (boundary->on_view_ended_) boundary->on_view_ended_();
    if (scheduler_ != nullptr) scheduler_->disown(std::exchange(boundary->fiber_, {}));
  }
  scheduler_ = scheduler;
}

bool Handoff::take(Thread& thread) {
  std::unique_lock lock(mutex_);
  ++spares_;
  for_spares_.wait(lock, [this] {
    return closed_ || (holder_ == nullptr && (just_detached_ != nullptr || rejoiners_ == 0));
  });
  --spares_;
  if (!closed_) become_holder(thread);
  return !closed_;
}

bool Handoff::has_spare() const {
  const std::lock_guard lock(mutex_);
  return spares_ > 0;
}

// A spare follows each detachment, and polls once whoever waits. So calls that keep being detached
// and rejoining cannot starve the worker's other duties.
void Handoff::serve() {
  do {
    polls_.store(polls_.load(std::memory_order_relaxed) + 1, std::memory_order_relaxed);
    if (!worker_->poll() && !wanted_.load()) worker_->sleep();
  } while (!wanted_.load(std::memory_order_relaxed));
  const std::lock_guard lock(mutex_);
  holder_ = nullptr;
  for_rejoiners_.notify_one();
}

// The watchdog marks a thread as detached before another can change `latest_`.
PluginBoundary* Handoff::running_on(const Thread& thread) const {
  PluginBoundary* boundary = latest_.load();
  if (PluginBoundary* const own = thread.detached.load()) boundary = own;
  return boundary != nullptr && boundary->in_plugin() ? boundary : nullptr;
}

const PluginBoundary* Handoff::calling_at(const Thread& thread, const char* stack_pointer) const {
  if (const PluginBoundary* const own = thread.detached.load()) return own;
  for (const PluginBoundary* boundary : boundaries_) {
    const FiberStack stack = boundary->stack();
    if (boundary->routine() != nullptr && stack_pointer < stack.top &&
        stack_pointer >= stack.bottom - FiberStack::kGuardBytes) {
      return boundary;
    }
  }
  return nullptr;
}

void Handoff::look(Duration elapsed, Duration time_limit, const OverdueAction& on_overdue) {
  const std::unique_lock lock(mutex_, std::try_to_lock);
  if (!lock) return;
  const uint64_t polls = polls_.load(std::memory_order_relaxed);
  const bool is_stuck = std::exchange(seen_polls_, polls) == polls;
  PluginBoundary* const latest = latest_.load();
  if (latest != nullptr && latest->routine() != nullptr && is_stuck) try_detach(*latest);
  if (detached() == 0 && !is_stuck) return;
  for (PluginBoundary* boundary : boundaries_) time(*boundary, elapsed, time_limit, on_overdue);
}

// Code that is not caught on the plugin's side stays interrupted, and yields at its next crossing.
void Handoff::try_detach(PluginBoundary& boundary) {
  boundary.interrupt();
  if (spares_ == 0 || closed_ || !boundary.in_plugin()) return;
  fence_all_threads();
  if (!boundary.in_plugin()) return;
  holder_->detached = just_detached_ = &boundary;
  boundary.detached_on_ = std::exchange(holder_, nullptr);
  latest_ = nullptr;
  ++detached_;
  for_spares_.notify_one();
}

void Handoff::time(PluginBoundary& boundary, Duration elapsed, Duration time_limit,
                   const OverdueAction& on_overdue) {
  const uint64_t crossings = boundary.crossings_.load();
  if (std::exchange(boundary.seen_crossings_, crossings) != crossings || crossings % 2 == 0) {
    boundary.computed_for_ = {};
    return;
  }
  boundary.computed_for_ += elapsed;
  if (boundary.computed_for_ < time_limit) return;
  boundary.overdue_at_ = crossings;
  on_overdue(boundary, boundary.detached_on_ != nullptr ? *boundary.detached_on_ : *holder_,
             boundary.computed_for_ - time_limit);
}

void Handoff::close() {
  const std::lock_guard lock(mutex_);
  closed_ = true;
  wanted_ = true;
  for_spares_.notify_all();
  for_rejoiners_.notify_all();
  worker_->wake();
}

void Handoff::add(PluginBoundary& boundary) {
  const std::lock_guard lock(mutex_);
  boundaries_.push_back(&boundary);
}

void Handoff::remove(PluginBoundary& boundary) {
  const std::lock_guard lock(mutex_);
  std::erase(boundaries_, &boundary);
  if (latest_ == &boundary) latest_ = nullptr;
}

void Handoff::rejoin(PluginBoundary& boundary) {
  std::unique_lock lock(mutex_);
  boundary.interrupted_.store(boundary.outlived_view_, std::memory_order_relaxed);
  if (boundary.detached_on_ == nullptr) return;
  ++rejoiners_;
  wanted_ = true;
  worker_->wake();
  for_rejoiners_.wait(
      lock, [this] { return holder_ == nullptr && (just_detached_ == nullptr || closed_); });
  --rejoiners_;
  Thread& thread = *std::exchange(boundary.detached_on_, nullptr);
  become_holder(thread);
  thread.detached = nullptr;
  --detached_;
  boundary.interrupted_.store(boundary.outlived_view_, std::memory_order_relaxed);
  if (scheduler_ != nullptr) scheduler_->reattach(std::exchange(boundary.fiber_, {}));
  // The last holder may have woken for work and not done it, and this poll is nearly over.
  worker_->wake();
}

void Handoff::become_holder(Thread& thread) {
  holder_ = &thread;
  wanted_ = closed_ || rejoiners_ > 0;
  polls_.store(polls_.load(std::memory_order_relaxed) + 1, std::memory_order_relaxed);
  PluginBoundary* const left_behind = std::exchange(just_detached_, nullptr);
  if (left_behind != nullptr && scheduler_ != nullptr) left_behind->fiber_ = scheduler_->detach();
}

}  // namespace tactus
