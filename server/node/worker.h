// One of a node's actors that run transactions.
#pragma once

#include <atomic>
#include <memory>
#include <string>

#include "common/random.h"
#include "server/epoch/row_writer.h"
#include "server/fabric/fabric.h"
#include "server/node/calls/dispatcher.h"
#include "server/node/doorbell_actor.h"
#include "server/node/node_state.h"

namespace tactus {

class ViewWorker;

// In each view it polls a ViewWorker. Between views it is parked: it then touches only its queue of
// calls, so other threads may change the store.
class Worker final : public DoorbellActor {
 public:
  Worker(NodeState& node, unsigned number);
  ~Worker() override;

  std::string_view name() const override { return name_; }
  bool poll() override;
  Instant due() const override;
  void sleep() override;

  // Any thread.
  void submit(std::span<Call* const> calls);
  NodeCounters counters() const;
  uint64_t polls() const { return polls_.load(std::memory_order_relaxed); }
  Telemetry& telemetry() { return dispatcher_.telemetry(); }
  Handoff& handoff() { return dispatcher_.handoff(); }

  // For the agent's thread. A worker that has parked wakes the agent.
  void start(std::shared_ptr<const ClusterView> view, Endpoint& endpoint);
  void park();
  bool parked() const { return state_.load() == State::kParked; }

  // These may be used only while every worker is parked and the log is at rest.
  void end_view();
  RowWriter& writer() { return writer_; }

 private:
  enum class State { kParked, kStarting, kRunning, kParking };

  bool poll_in_state();
  bool poll_parked();
  void publish_counters();

  NodeState& node_;
  const unsigned number_;
  const std::string name_;
  Random random_;
  RowWriter writer_;
  Dispatcher dispatcher_;
  std::atomic<State> state_ = State::kParked;
  std::shared_ptr<const ClusterView> next_view_;
  Endpoint* next_endpoint_ = nullptr;
  std::unique_ptr<ViewWorker> view_worker_;
  bool running_ = false;
  std::atomic<uint64_t> polls_ = 0;
  Instant holds_calls_until_{};  // A parked worker keeps its calls until then, for the next view.
  NodeCounters before_this_view_;
  mutable SpinLock counters_lock_;
  NodeCounters counters_;
};

NodeCounters& operator+=(NodeCounters& total, const NodeCounters& more);

}  // namespace tactus
