#include "server/runtime/scheduler.h"

#include <algorithm>
#include <utility>

#include "server/runtime/fiber.h"

namespace tactus {

Scheduler::Scheduler(const Clock& clock)
    : clock_(clock), now_(clock.now()), thread_(std::make_unique<Fiber>()) {}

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
  current_ = &fiber;
  thread_->adopt_thread();
  thread_->switch_to(fiber);
  const Fiber* const last = std::exchange(current_, nullptr);
  if (last->finished())
    std::erase_if(fibers_, [&](const auto& each) { return each.get() == last; });
}

void Scheduler::leave() {
  will_block();
  if (!cancelled_) {
    Fiber& leaving = *current_;
    leaving.switch_to(has_others() ? *(current_ = running_[++turn_]) : *thread_);
  }
  if (cancelled_) throw Cancelled{};
}

}  // namespace tactus
