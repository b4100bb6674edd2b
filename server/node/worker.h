// A thread's worth of transactions.
#pragma once

#include <atomic>
#include <memory>
#include <string>

#include "common/random.h"
#include "server/epoch/row_writer.h"
#include "server/fabric/fabric.h"
#include "server/node/core.h"
#include "server/node/dispatcher.h"

namespace tactus {

class Session;

// Between views it is parked: it then touches only its calls, so other threads may change the
// store.
class Worker final : public BellActor {
 public:
  Worker(Core& core, unsigned number);
  ~Worker() override;

  std::string_view name() const override { return name_; }
  bool poll() override;
  Instant due() const override;
  void sleep() override;

  // Any thread.
  void submit(std::span<Call* const> calls);
  NodeCounters counters() const;
  Telemetry& telemetry() { return dispatcher_.telemetry(); }

  // For the agent's thread. A worker that has parked wakes the agent.
  void start(std::shared_ptr<const Layout> layout, Endpoint& endpoint);
  void park();
  bool parked() const { return state_.load() == State::kParked; }

  // While every worker is parked and the log is at rest.
  void end_session();
  RowWriter& writer() { return writer_; }

 private:
  enum class State { kParked, kStarting, kRunning, kParking };

  bool poll_parked();
  void publish_counters();

  Core& core_;
  const unsigned number_;
  const std::string name_;
  Random random_;
  RowWriter writer_;
  Dispatcher dispatcher_;
  std::atomic<State> state_ = State::kParked;
  std::shared_ptr<const Layout> next_layout_;
  Endpoint* next_endpoint_ = nullptr;
  std::unique_ptr<Session> session_;
  bool running_ = false;
  Instant holds_calls_until_{};  // While parked: a change of view is usually over by then.
  NodeCounters before_session_;
  mutable SpinLock counters_lock_;
  NodeCounters counters_;
};

NodeCounters& operator+=(NodeCounters& total, const NodeCounters& more);

}  // namespace tactus
