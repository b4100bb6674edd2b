// The node's side of control.proto: it follows the coordinator through views and epochs.
#pragma once

#include <array>
#include <atomic>
#include <memory>

#include "server/node/crash_reporter.h"
#include "server/node/link/coordinator_link.h"
#include "server/node/maintenance.h"

namespace tactus {

namespace control {
class Freeze;
class Ping;
class Pong;
class Start;
class View;
}  // namespace control

class Agent final : public Actor {
 public:
  Agent(NodeState& node, Maintenance& maintenance,
        std::span<const std::unique_ptr<Worker>> workers);
  ~Agent() override;

  std::string_view name() const override { return "agent"; }
  bool poll() override;
  Instant due() const override { return stopped_ ? kNever : hello_due_; }
  void sleep() override;
  void wake() override { link_.wake(); }

  // Any thread.
  void send_want(ViewNumber view, Epoch epoch);
  void send_vote(ViewNumber view, Epoch epoch, bool want_next, bool drained);
  void leave() { leaving_ = true; }
  bool serving() const { return phase_ == Phase::kServing; }
  std::optional<Duration> clock_error() const {
    const Duration error = clock_error_;
    return error < Duration::zero() ? std::nullopt : std::optional(error);
  }
  unsigned worker_of(PartitionId partition) const {
    return raw(partition) < kMaxPartitions
               ? worker_of_[raw(partition)].load(std::memory_order_relaxed)
               : 0;
  }

 private:
  enum class Phase { kFreezing, kFrozen, kInstalling, kReady, kServing };

  bool take_message();
  bool advance_phase();
  bool keep_in_touch();
  void on_ping(const control::Ping& ping);
  void describe_load(control::Pong& pong);
  void on_freeze(const control::Freeze& freeze);
  void on_install(const control::View& view);
  void on_start(const control::Start& start);
  void freeze();
  void open_mesh();
  bool check_fabric();
  void note_fabric_fault(const Error& fault);
  void send(control::NodeMessage& message);
  void send_crash_report();
  void send_hello();
  void send_frozen();
  void send_ready();

  NodeState& node_;
  Maintenance& maintenance_;
  std::span<const std::unique_ptr<Worker>> workers_;
  CoordinatorLink& link_;
  CrashReporter crashes_{node_};
  const uint64_t incarnation_;
  const std::unique_ptr<control::CoordinatorMessage> received_;
  std::atomic<Phase> phase_ = Phase::kFrozen;
  std::atomic<bool> leaving_ = false;
  std::atomic<Duration> clock_error_ = Duration::min();
  std::array<std::atomic<uint8_t>, kMaxPartitions> worker_of_{};
  bool stopped_ = false;

  uint64_t term_ = 0;
  uint64_t serving_term_ = 0;                       // The term whose clock the view's leases use.
  std::optional<ClusterClock::Estimate> estimate_;  // Of this term's clock.
  Instant last_heard_;
  Instant hello_due_;

  std::string cluster_id_;
  ViewNumber frozen_view_{};
  ViewNumber started_view_{};
  std::shared_ptr<const ClusterView> view_;  // Of the latest view that it was told to install.
  std::unique_ptr<Mesh> mesh_;
  std::string fabric_fault_;  // Why no mesh can be opened at present.
};

}  // namespace tactus
