#include "server/runtime/scheduler.h"

#include <algorithm>
#include <utility>

#include "server/runtime/fiber.h"

namespace tactus {

void forget_exceptions() { Fiber::forget_exceptions(); }

Scheduler::Scheduler(const Clock& clock) : clock_(clock), now_(clock.now()) {}

Scheduler::~Scheduler() { cancel(); }

Fiber& Scheduler::spawn(std::function<void()> body) {
  Fiber& fiber = *fibers_.emplace_back(std::make_unique<Fiber>(std::move(body), fibers_.size()));
  ready_.push_back(&fiber);
  return fiber;
}

bool Scheduler::run() {
  now_ = clock_.now();
  for (auto alarm = alarms_.begin(); alarm != alarms_.end() && alarm->first <= now_; ++alarm)
    resume(*alarm->second);
  while (!sleepers_.empty() && sleepers_.front().until <= now_) {
    ready_.push_back(sleepers_.front().fiber);
    std::pop_heap(sleepers_.begin(), sleepers_.end());
    sleepers_.pop_back();
  }
  if (ready_.empty()) return false;
  running_.swap(ready_);
  for (turn_ = 0; turn_ < running_.size(); ++turn_) enter(*running_[turn_]);
  running_.clear();
  return true;
}

void Scheduler::resume(Fiber& fiber) {
  if (std::exchange(fiber.suspended, false)) ready_.push_back(&fiber);
}

void Scheduler::cancel() {
  cancelled_ = true;
  while (!fibers_.empty()) {
    fibers_.back()->cancelled = true;
    enter(*fibers_.back());
  }
  ready_.clear();
  sleepers_.clear();
  alarms_.clear();
}

DetachedFiber Scheduler::detach() {
  if (current_ == nullptr) return {};
  if (has_others()) {
    ready_.insert(ready_.begin(), running_.begin() + static_cast<ptrdiff_t>(turn_) + 1,
                  running_.end());
  }
  running_.clear();
  return {std::exchange(current_, nullptr), thread_};
}

void Scheduler::reattach(DetachedFiber detached) {
  if (detached.fiber == nullptr) return;
  current_ = detached.fiber;
  thread_ = detached.thread;
  running_.assign(1, detached.fiber);
  turn_ = 0;
}

void Scheduler::disown(DetachedFiber detached) {
  if (detached.fiber == nullptr) return;
  const auto place = std::ranges::find(fibers_, detached.fiber, &std::unique_ptr<Fiber>::get);
  detached.thread->disowned = std::move(*place);
  fibers_.erase(place);
}

FiberStack Scheduler::stack() const { return current_->stack(); }

void Scheduler::suspend() {
  current_->suspended = true;
  leave();
}

void Scheduler::suspend_until(Instant until) {
  const auto alarm = alarms_.emplace(until, current_);
  suspend();
  alarms_.erase(alarm);
}

void Scheduler::yield() {
  ready_.push_back(current_);
  leave();
}

void Scheduler::step_aside() {
  if (!has_others()) return;
  running_.push_back(current_);
  leave();
}

void Scheduler::sleep(Duration duration) {
  sleepers_.push_back({now_ + duration, current_});
  std::push_heap(sleepers_.begin(), sleepers_.end());
  leave();
}

// Returns when a fiber has finished, or when the last fiber of this run() has had its turn.
void Scheduler::enter(Fiber& fiber) {
  Fiber thread;
  thread.adopt_thread();
  thread_ = &thread;
  current_ = &fiber;
  thread.switch_to(fiber);
  if (thread.disowned != nullptr) throw Cancelled{};  // The scheduler may be gone.
  thread_ = nullptr;
  const Fiber* const last = std::exchange(current_, nullptr);
  if (last->finished())
    std::erase_if(fibers_, [&](const auto& each) { return each.get() == last; });
}

void Scheduler::leave() {
  will_block();
  if (!cancelled_) {
    Fiber& leaving = *current_;
    const Instant left = leaving.time_away ? clock_.now() : Instant{};
    leaving.switch_to(has_others() ? *(current_ = running_[++turn_]) : *thread_);
    if (leaving.time_away) *leaving.time_away += clock_.now() - left;
  }
  if (cancelled_) throw Cancelled{};
}

}  // namespace tactus
