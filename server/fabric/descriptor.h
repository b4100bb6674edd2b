// File descriptors, and waiting on many of them.
#pragma once

#include <sys/epoll.h>

#include <array>
#include <cerrno>
#include <cstdint>
#include <span>
#include <string_view>
#include <utility>

#include "tactus/result.h"

namespace tactus {

// "cannot <action>: <the system's reason>", with the mend where one is known.
Error system_failure(std::string_view action, int error_number = errno);

// Owns a descriptor, or none.
class Descriptor {
 public:
  Descriptor() = default;
  explicit Descriptor(int fd) : fd_(fd) {}
  Descriptor(Descriptor&& other) noexcept : fd_(std::exchange(other.fd_, -1)) {}
  Descriptor& operator=(Descriptor other) noexcept {
    std::swap(fd_, other.fd_);
    return *this;
  }
  ~Descriptor();

  // Takes what a system call has just returned.
  static Result<Descriptor> checked(int fd, const char* action);
  static Result<Descriptor> make_event();

  int get() const { return fd_; }
  explicit operator bool() const { return fd_ >= 0; }

 private:
  int fd_ = -1;
};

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
  explicit Poller(Descriptor epoll) : epoll_(std::move(epoll)) {}

  Descriptor epoll_;
  std::array<epoll_event, 64> events_{};
};

}  // namespace tactus
