// Waiting on many file descriptors at once.
#pragma once

#include <sys/epoll.h>

#include <array>
#include <cstdint>
#include <span>
#include <utility>

#include "common/file_descriptor.h"
#include "tactus/result.h"

namespace tactus {

// An epoll instance. Its own descriptor is readable while any that it watches is ready.
class Poller {
 public:
  static Result<Poller> create();

  int fd() const { return epoll_.get(); }

  // `tag` comes back in epoll_event::data.u32. Watching a descriptor again changes its events.
  Result<void> watch(int fd, uint32_t events, uint32_t tag);
  void forget(int fd);

  // Never waits. The events last until the next call.
  std::span<const epoll_event> ready();

 private:
  explicit Poller(FileDescriptor epoll) : epoll_(std::move(epoll)) {}

  FileDescriptor epoll_;
  std::array<epoll_event, 64> events_{};
};

}  // namespace tactus
