// Lets one thread sleep on sockets, and any other wake it.
#pragma once

#include <poll.h>
#include <sys/eventfd.h>

#include <algorithm>
#include <atomic>
#include <vector>

#include "client/rpc/fork_safety.h"
#include "common/clock.h"

namespace tactus {

class Waker {
 public:
  // Ends the current sleep(), or else the next. It makes a system call only in the first case.
  void wake() {
    if (!woken_.exchange(true) && sleeping_) eventfd_write(bell_.get(), 1);
  }

  // Sleeps until one of `watched` is ready, wake() is called or the timeout, and sets `revents`.
  void sleep(std::vector<pollfd>& watched, Duration timeout) {
    using namespace std::chrono_literals;
    watched.push_back({bell_.get(), POLLIN, 0});
    sleeping_ = true;
    // A process that had no descriptor left for the bell looks for a wake-up every millisecond.
    const Duration longest = bell_ ? Duration(1h) : Duration(1ms);
    const Duration limit = woken_ ? 0ns : std::clamp(timeout, 0ns, longest);
    const timespec span{.tv_sec = limit / 1s, .tv_nsec = (limit % 1s).count()};
    ppoll(watched.data(), watched.size(), &span, nullptr);
    sleeping_ = false;
    woken_ = false;
    if (eventfd_t rings = 0; watched.back().revents != 0) eventfd_read(bell_.get(), &rings);
    watched.pop_back();
  }

 private:
  const PrivateDescriptor bell_ = PrivateDescriptor::event_counter();
  std::atomic<bool> woken_ = false;
  std::atomic<bool> sleeping_ = false;
};

}  // namespace tactus
