#include "common/doorbell.h"

#include <poll.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include <algorithm>
#include <array>

#include "common/log.h"

namespace tactus {

Doorbell::~Doorbell() {
  if (event_fd_ >= 0) close(event_fd_);
}

void Doorbell::ring() {
  // The exchange also orders the caller's work before the sleeper's last poll.
  if (armed_.exchange(false)) eventfd_write(event_fd_, 1);
}

void Doorbell::arm() {
  if (event_fd_ < 0) event_fd_ = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
  TACTUS_CHECK(event_fd_ >= 0);
  armed_.exchange(true);
}

void Doorbell::wait(Duration timeout, int other_fd) {
  const int64_t nanoseconds = std::max(timeout, Duration::zero()).count();
  const timespec limit{nanoseconds / 1'000'000'000, nanoseconds % 1'000'000'000};
  std::array<pollfd, 2> watched{{{event_fd_, POLLIN, 0}, {other_fd, POLLIN, 0}}};
  ppoll(watched.data(), watched.size(), &limit, nullptr);
  disarm();
  eventfd_t rings = 0;
  if (watched[0].revents != 0) eventfd_read(event_fd_, &rings);
}

}  // namespace tactus
