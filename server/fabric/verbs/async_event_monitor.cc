#include "server/fabric/verbs/async_event_monitor.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/eventfd.h>

#include <array>

#include "common/log.h"

namespace tactus {

Result<std::unique_ptr<AsyncEventMonitor>> AsyncEventMonitor::start(ibv_context* context,
                                                                    std::string device) {
  std::unique_ptr<AsyncEventMonitor> watch(new AsyncEventMonitor(context, std::move(device)));
  TACTUS_TRY_ASSIGN(watch->alarm_, make_eventfd());
  TACTUS_TRY_ASSIGN(watch->stop_, make_eventfd());
  // Destroying a queue withdraws its events, so one that poll() announced may be gone.
  if (fcntl(context->async_fd, F_SETFL, O_NONBLOCK) != 0) {
    return system_failure("watch the events of an RDMA device");
  }
  watch->thread_ = std::thread(&AsyncEventMonitor::watch, watch.get());
  return watch;
}

AsyncEventMonitor::~AsyncEventMonitor() {
  if (!thread_.joinable()) return;
  eventfd_write(stop_.get(), 1);
  thread_.join();
}

std::string AsyncEventMonitor::cause() const {
  const std::lock_guard lock(mutex_);
  return cause_;
}

Result<void> AsyncEventMonitor::end_alarm() {
  const std::lock_guard lock(mutex_);
  if (fatal_) {
    return Error{ErrorCode::kIo, cause_ + "; see the kernel's log, and restart the node"};
  }
  eventfd_t count = 0;
  if (alarmed_.exchange(false)) eventfd_read(alarm_.get(), &count);
  return {};
}

void AsyncEventMonitor::watch() {
  std::array<pollfd, 2> watched{{{context_->async_fd, POLLIN, 0}, {stop_.get(), POLLIN, 0}}};
  while (true) {
    if (poll(watched.data(), watched.size(), -1) <= 0) continue;
    if (watched[1].revents != 0) return;
    ibv_async_event event{};
    if (ibv_get_async_event(context_, &event) == 0) {
      handle(event);
      // Acknowledged last, because that lets the queue that the event names be destroyed.
      ibv_ack_async_event(&event);
    } else if (errno != EAGAIN && errno != EINTR) {
      return raise_alarm(system_failure("read its events").message, /*fatal=*/true);
    }
  }
}

void AsyncEventMonitor::handle(const ibv_async_event& event) {
  const char* const what = ibv_event_type_str(event.event_type);
  switch (event.event_type) {
    case IBV_EVENT_DEVICE_FATAL:
    case IBV_EVENT_CQ_ERR:
      return raise_alarm(what, event.event_type == IBV_EVENT_DEVICE_FATAL);
    case IBV_EVENT_QP_FATAL:
    case IBV_EVENT_QP_REQ_ERR:
    case IBV_EVENT_QP_ACCESS_ERR:
      return log_warning("rdma: {} queue pair {}: {}", device_, event.element.qp->qp_num, what);
    case IBV_EVENT_PORT_ERR:
      return log_warning("rdma: {} port {} is down", device_, event.element.port_num);
    case IBV_EVENT_PORT_ACTIVE:
    case IBV_EVENT_LID_CHANGE:
    case IBV_EVENT_PKEY_CHANGE:
    case IBV_EVENT_GID_CHANGE:
    case IBV_EVENT_SM_CHANGE:
      return log_info("rdma: {} port {}: {}", device_, event.element.port_num, what);
    default:
      return log_debug("rdma: {}: {}", device_, what);
  }
}

void AsyncEventMonitor::raise_alarm(std::string_view cause, bool fatal) {
  const std::lock_guard lock(mutex_);
  if (fatal_ || (alarmed() && !fatal)) return;
  fatal_ = fatal;
  cause_ = fmt::format("{} has failed: {}", device_, cause);
  log_error("rdma: {}", cause_);
  alarmed_.store(true);
  eventfd_write(alarm_.get(), 1);
}

}  // namespace tactus
