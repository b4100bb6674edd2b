// Reads a device's asynchronous events: the faults that no completion reports.
#pragma once

#include <atomic>
#include <memory>
#include <mutex>
#include <string>
#include <thread>

#include "server/fabric/system_calls.h"
#include "server/fabric/verbs/handles.h"

namespace tactus {

// Logs every event, on a thread of its own. When the device or a completion queue breaks, requests
// may never complete, so the monitor raises an alarm, on which every worker fails its links. A port
// that goes down or a queue pair that breaks raises no alarm: their requests complete with an
// error.
class AsyncEventMonitor {
 public:
  // `context` must outlive the monitor.
  static Result<std::unique_ptr<AsyncEventMonitor>> start(ibv_context* context, std::string device);
  ~AsyncEventMonitor();

  // Any thread. alarm_fd() is readable while the alarm is raised.
  bool alarmed() const { return alarmed_.load(std::memory_order_relaxed); }
  int alarm_fd() const { return alarm_.get(); }
  std::string cause() const;

  // Clears the alarm; call it once all queues have been destroyed. Fails if the device itself is
  // broken.
  Result<void> end_alarm();

 private:
  AsyncEventMonitor(ibv_context* context, std::string device)
      : context_(context), device_(std::move(device)) {}

  void watch();
  void handle(const ibv_async_event& event);
  void raise_alarm(std::string_view cause, bool fatal);

  ibv_context* const context_;
  const std::string device_;
  FileDescriptor alarm_;
  FileDescriptor stop_;
  std::atomic<bool> alarmed_ = false;
  mutable std::mutex mutex_;
  std::string cause_;
  bool fatal_ = false;
  std::thread thread_;
};

}  // namespace tactus
