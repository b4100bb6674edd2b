// The node's side of control.proto: it follows the coordinator through views and epochs.
#pragma once

#include <array>
#include <atomic>
#include <memory>

#include "server/node/crash_reporter.h"
#include "server/node/link/coordinator_link.h"
#include "server/node/log_writer.h"
#include "server/node/maintenance.h"
#include "server/node/stall_watch.h"
#include "server/node/task_runner.h"

namespace tactus {

namespace control {
class FolderState;
class Freeze;
class Ping;
class Pong;
class Start;
class View;
}  // namespace control

// It answers the heartbeats, so it does nothing slow itself. Maintenance has the disk, and the
// mesh's runner makes and destroys the connections, of which a large cluster has thousands.
class Agent final : public Actor {
 public:
  Agent(NodeState& node, LogWriter& log, Maintenance& maintenance,
        std::span<const std::unique_ptr<Worker>> workers);
  ~Agent() override;

  std::string_view name() const override { return "agent"; }
  bool poll() override;
  Instant due() const override { return stopped_ ? kNever : hello_due_; }
  void sleep() override;
  void wake() override { link_.wake(); }

  Actor& mesh_runner() { return mesh_runner_; }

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
  // In kClosing, kOpening and kConnecting, the mesh's runner has the mesh and the fabric. A freeze
  // may begin in the last two, and then waits for the runner.
  enum class Phase {
    kFreezing,
    kClosing,
    kFrozen,
    kInstalling,
    kOpening,
    kReady,
    kConnecting,
    kServing
  };

  bool take_message();
  bool advance_phase();
  bool keep_in_touch();
  void on_ping(const control::Ping& ping);
  void send_pong();
  void describe_load(control::Pong& pong);
  void describe_delays(control::Pong& pong, Instant now);
  void describe_folder(control::FolderState& folder) const;
  ViewNumber stored_view() const;
  void on_freeze(const control::Freeze& freeze);
  void on_install(const control::View& view);
  void on_start(const control::Start& start);
  void freeze();
  void close_mesh();
  void open_mesh();
  void on_mesh_step_done(const Result<void>& result);
  void start_serving();
  bool note_fabric_state(const Result<void>& state);
  void send(control::NodeMessage& message);
  void send_crash_report();
  void send_hello();
  void send_frozen();
  void send_ready();

  NodeState& node_;
  LogWriter& log_;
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

  int64_t ping_sent_ns_ = 0;  // These two are as in the latest Ping.
  bool sizes_wanted_ = false;
  StallWatch stalls_;

  std::string cluster_id_;
  std::string record_;  // The coordinator's, of the latest view that this node has heard of.
  ViewNumber first_view_{};
  ViewNumber frozen_view_{};
  std::optional<ViewNumber> reported_view_;  // The last for which it has sent Frozen.
  ViewNumber started_view_{};
  std::shared_ptr<const ClusterView> view_;  // Of the latest view that it was told to install.
  std::unique_ptr<Mesh> mesh_;
  std::string fabric_fault_;  // Why no mesh can be opened at present.
  Epoch ceiling_{};           // These two are as of the Start that is being carried out.
  uint64_t starting_term_ = 0;
  TaskRunner mesh_runner_;
};

}  // namespace tactus
