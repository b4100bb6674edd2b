// A thread for steps that may be slow, on behalf of an actor that must not be.
#pragma once

#include <functional>
#include <mutex>
#include <optional>
#include <utility>

#include "server/node/doorbell_actor.h"
#include "tactus/result.h"

namespace tactus {

// Runs one task at a time for one owner. Between start() and the take_result() that ends it, the
// owner must leave alone whatever the task uses.
class TaskRunner final : public DoorbellActor {
 public:
  using Task = std::function<Result<void>()>;

  // `on_done` is called on the runner's thread when a result is ready.
  TaskRunner(const Clock& clock, std::string_view name, std::function<void()> on_done)
      : DoorbellActor(clock), name_(name), on_done_(std::move(on_done)) {}

  std::string_view name() const override { return name_; }
  bool poll() override;
  Instant due() const override { return kNever; }

  // The owner's thread calls the following.

  void start(Task task);
  bool busy() const { return busy_; }
  std::optional<Result<void>> take_result();

 private:
  const std::string_view name_;
  const std::function<void()> on_done_;
  bool busy_ = false;
  std::mutex mutex_;  // Guards the next two.
  Task task_;
  std::optional<Result<void>> result_;
};

}  // namespace tactus
