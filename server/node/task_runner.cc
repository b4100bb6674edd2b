#include "server/node/task_runner.h"

#include "common/log.h"

namespace tactus {

bool TaskRunner::poll() {
  std::unique_lock lock(mutex_);
  const Task task = std::exchange(task_, nullptr);
  lock.unlock();
  if (!task) return false;
  Result<void> result = task();
  lock.lock();
  result_.emplace(std::move(result));
  lock.unlock();
  on_done_();
  return true;
}

void TaskRunner::start(Task task) {
  TACTUS_CHECK(!std::exchange(busy_, true));
  {
    const std::lock_guard lock(mutex_);
    task_ = std::move(task);
  }
  wake();
}

std::optional<Result<void>> TaskRunner::take_result() {
  const std::lock_guard lock(mutex_);
  if (result_) busy_ = false;
  return std::exchange(result_, std::nullopt);
}

}  // namespace tactus
