// A worker's one completion queue, and the channel on which it sleeps.
#pragma once

#include <fcntl.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <span>
#include <utility>

#include "server/fabric/verbs/device.h"

namespace tactus {

class CompletionQueue {
 public:
  Result<void> open(const Device& device, int entries, unsigned worker) {
    device_ = &device;
    channel_.reset(ibv_create_comp_channel(device.context()));
    if (!channel_ || fcntl(channel_->fd, F_SETFL, O_NONBLOCK) != 0) {
      return device.failure("create a completion channel", errno);
    }
    const int vector = static_cast<int>(worker) % std::max(device.context()->num_comp_vectors, 1);
    queue_.reset(ibv_create_cq(device.context(), entries, nullptr, channel_.get(), vector));
    if (!queue_) return device.failure("create a completion queue", errno);
    return {};
  }

  ibv_cq* get() const { return queue_.get(); }
  int fd() const { return channel_->fd; }

  // The returned completions are valid until the next poll() or arm().
  Result<std::span<const ibv_wc>> poll() {
    if (error_ != 0) return device_->failure("wait for completions", error_);
    if (fetched_ == 0) fetch();
    const int count = std::exchange(fetched_, 0);
    if (count < 0) return device_->failure("poll a completion queue", EIO);
    return std::span<const ibv_wc>(batch_.data(), static_cast<size_t>(count));
  }

  // Returns false if poll() has something. Otherwise the next completion makes fd() readable.
  bool arm() {
    if (fetched_ != 0 || error_ != 0) return false;
    ibv_cq* queue = nullptr;
    void* context = nullptr;
    // A queue with an unacknowledged event cannot be destroyed.
    while (ibv_get_cq_event(channel_.get(), &queue, &context) == 0) ibv_ack_cq_events(queue, 1);
    // A broken channel stays readable, and would keep the worker awake for nothing.
    error_ = errno == EAGAIN ? ibv_req_notify_cq(queue_.get(), 0) : errno;
    if (error_ == 0) fetch();  // Completions from before the request raise no event.
    return fetched_ == 0 && error_ == 0;
  }

 private:
  void fetch() {
    fetched_ = ibv_poll_cq(queue_.get(), static_cast<int>(batch_.size()), batch_.data());
  }

  const Device* device_ = nullptr;
  Handle<ibv_comp_channel> channel_;
  Handle<ibv_cq> queue_;
  std::array<ibv_wc, 64> batch_{};
  int fetched_ = 0;
  int error_ = 0;  // The errno with which arm() failed, or zero.
};

}  // namespace tactus
