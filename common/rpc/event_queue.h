// A gRPC completion queue that the thread which sleeps on it also drives, so that a message goes
// from the socket to its handler with no hand-off.
#pragma once

#include <grpcpp/alarm.h>
#include <grpcpp/completion_queue.h>

#include <algorithm>
#include <functional>
#include <memory>
#include <mutex>
#include <utility>

#include "common/clock.h"

namespace tactus {

// The tag of an operation; its argument is gRPC's `ok`.
using Completion = std::function<void(bool)>;

class EventQueue {
 public:
  explicit EventQueue(std::unique_ptr<grpc::CompletionQueue> queue) : queue_(std::move(queue)) {}

  grpc::CompletionQueue* get() { return queue_.get(); }

  // Runs one completion, if there is one within `timeout`. For one thread.
  bool run_one(Duration timeout) {
    void* tag = nullptr;
    bool ok = false;
    if (queue_->AsyncNext(&tag, &ok, deadline_after(timeout)) != grpc::CompletionQueue::GOT_EVENT) {
      return false;
    }
    // The function is copied, because running it may destroy the object that holds it.
    const Completion completion = *static_cast<Completion*>(tag);
    completion(ok);
    return true;
  }

  // Any thread. Ends the current or next run_one(), after which take_wake() returns true once.
  void wake() {
    const std::lock_guard lock(alarm_mutex_);
    if (std::exchange(alarm_set_, true)) return;
    alarm_.Set(queue_.get(), deadline_after({}), &on_alarm_);
  }

  bool take_wake() { return std::exchange(woken_, false); }

  // Discards what remains. Every operation must have been cancelled.
  void shut_down() {
    queue_->Shutdown();
    void* tag = nullptr;
    bool ok = false;
    while (queue_->Next(&tag, &ok)) {
    }
  }

 private:
  // The deadline is on the monotonic clock, which a step of the wall clock does not move.
  static gpr_timespec deadline_after(Duration timeout) {
    if (timeout <= Duration::zero()) return gpr_inf_past(GPR_CLOCK_MONOTONIC);
    const Duration bounded = std::min<Duration>(timeout, std::chrono::hours(1));
    return gpr_time_add(gpr_now(GPR_CLOCK_MONOTONIC),
                        gpr_time_from_nanos(bounded.count(), GPR_TIMESPAN));
  }

  std::unique_ptr<grpc::CompletionQueue> queue_;
  std::mutex alarm_mutex_;
  grpc::Alarm alarm_;
  bool alarm_set_ = false;
  bool woken_ = false;
  Completion on_alarm_ = [this](bool) {
    const std::lock_guard lock(alarm_mutex_);
    alarm_set_ = false;
    woken_ = true;
  };
};

}  // namespace tactus
