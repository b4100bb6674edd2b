// Fetches the cluster's status whenever it is wanted, on a thread of its own.
#pragma once

#include <algorithm>
#include <condition_variable>
#include <functional>
#include <mutex>
#include <thread>
#include <utility>

#include "client/rpc/coordinators.h"

namespace tactus {

class ClusterWatcher {
 public:
  using Listener = std::function<void(Result<ClusterStatus> status)>;

  // Fetches once at the start. Destroying it cancels `coordinators`.
  ClusterWatcher(Coordinators& coordinators, Listener listener)
      : coordinators_(coordinators), listener_(std::move(listener)), thread_([this] { run(); }) {}

  ~ClusterWatcher() {
    set(stopping_);
    coordinators_.cancel();
    thread_.join();
  }

  // Any thread. Requests that come close together share one fetch.
  void refresh() { set(wanted_); }

 private:
  static constexpr Duration kFetchTimeout = std::chrono::seconds(2);
  // A failover is over in a moment and should be seen at once; an outage should not be pestered.
  static constexpr Duration kShortestPause = std::chrono::milliseconds(10);
  static constexpr Duration kLongestPause = std::chrono::milliseconds(100);

  void set(bool& flag) {
    const std::lock_guard lock(mutex_);
    if (!std::exchange(flag, true)) changed_.notify_one();
  }

  void run() {
    Duration pause = kShortestPause;
    std::unique_lock lock(mutex_);
    while (!stopping_) {
      wanted_ = false;
      lock.unlock();
      listener_(coordinators_.status(kFetchTimeout));
      lock.lock();
      changed_.wait_for(lock, pause, [&] { return stopping_; });
      pause = wanted_ ? std::min(pause + pause / 16, kLongestPause) : kShortestPause;
      changed_.wait(lock, [&] { return stopping_ || wanted_; });
    }
  }

  Coordinators& coordinators_;
  Listener listener_;
  std::mutex mutex_;
  std::condition_variable changed_;
  bool wanted_ = false;
  bool stopping_ = false;
  std::thread thread_;
};

}  // namespace tactus
