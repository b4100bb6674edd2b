#include "server/fabric/descriptor.h"

#include <fmt/core.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include <algorithm>
#include <system_error>

namespace tactus {

Error system_failure(std::string_view action, int error_number) {
  const bool out_of_files = error_number == EMFILE || error_number == ETOOMANYREFS;
  return {ErrorCode::kIo,
          fmt::format("cannot {}: {}{}", action, std::generic_category().message(error_number),
                      out_of_files ? "; raise LimitNOFILE or `ulimit -n`" : "")};
}

Descriptor::~Descriptor() {
  if (fd_ >= 0) close(fd_);
}

Result<Descriptor> Descriptor::checked(int fd, const char* action) {
  if (fd < 0) return system_failure(action);
  return Descriptor(fd);
}

Result<Descriptor> Descriptor::make_event() {
  return checked(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK), "create an eventfd");
}

Result<Poller> Poller::create() {
  TACTUS_TRY_ASSIGN(Descriptor epoll,
                    Descriptor::checked(epoll_create1(EPOLL_CLOEXEC), "create an epoll instance"));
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
