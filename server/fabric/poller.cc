#include "server/fabric/poller.h"

#include <algorithm>

#include "server/fabric/system_calls.h"

namespace tactus {

Result<Poller> Poller::create() {
  TACTUS_TRY_ASSIGN(FileDescriptor epoll,
                    own_descriptor(epoll_create1(EPOLL_CLOEXEC), "create an epoll instance"));
  return Poller(std::move(epoll));
}

Result<void> Poller::watch(int fd, uint32_t events, uint32_t tag) {
  epoll_event event{.events = events, .data = {.u64 = tag}};
  if (epoll_ctl(epoll_.get(), EPOLL_CTL_ADD, fd, &event) == 0) return {};
  if (errno == EEXIST && epoll_ctl(epoll_.get(), EPOLL_CTL_MOD, fd, &event) == 0) return {};
  return system_failure("watch a connection with epoll");
}

void Poller::forget(int fd) {
  if (fd >= 0) epoll_ctl(epoll_.get(), EPOLL_CTL_DEL, fd, nullptr);
}

std::span<const epoll_event> Poller::ready() {
  const int count = epoll_wait(epoll_.get(), events_.data(), static_cast<int>(events_.size()), 0);
  return {events_.data(), static_cast<size_t>(std::max(count, 0))};
}

}  // namespace tactus
