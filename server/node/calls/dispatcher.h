// One worker's calls, from their arrival to their replies. It outlives views, so that a call whose
// epoch is aborted simply runs again.
#pragma once

#include <array>
#include <atomic>
#include <deque>
#include <memory>
#include <mutex>
#include <vector>

#include "server/epoch/cluster_view.h"
#include "server/node/calls/disabled_routines.h"
#include "server/node/calls/handoff.h"
#include "server/node/calls/job_run.h"
#include "server/node/calls/outcome_ledger.h"
#include "server/node/calls/telemetry.h"

namespace tactus {

// For the worker's thread, except for submit().
class Dispatcher {
 public:
  struct Waiters {
    Epoch epoch{};
    Instant since{};
    std::vector<Call*> calls;
  };

  Dispatcher(const Clock& clock, unsigned worker) : clock_(clock), worker_(worker) {}
  ~Dispatcher();

  void submit(std::span<Call* const> calls);

  // Takes in what was submitted, ends finished jobs and sends replies. Says whether it did
  // anything. As next() does, it throws Cancelled if the view has ended while a job computed.
  bool poll();

  // When the last poll() began. Any thread.
  Instant polled_at() const { return polled_at_.load(std::memory_order_relaxed); }

  // When poll() must look again at the calls that wait for their clients' room.
  Instant due() const { return waits_for_room_ ? now_ + kRoomPoll : kNever; }

  // The calls that could start now. A call waits while its client has no room for a reply, and all
  // of them wait while the outcomes are over their budget.
  size_t backlog() const;
  Call* next();

  // Once the procedure has run: charges a large result to its client. If the call was not charged
  // for it as it started, and there is no room now, frees the result and returns false. The run
  // must then have no effect, and the call is put back.
  static bool keeps_result(Call& call) {
    return (call.value.size() < kLargeResultBytes && call.charged_bytes == 0) ||
           keeps_large_result(call);
  }

  // Each call that next() gives out comes back through one of these.
  void await(Call& call, Epoch epoch);
  void reply(Call& call) {
    charge_result(call);
    replies_.push_back(&call);
  }
  void refuse(Call& call, std::string message);
  void put_back(Call& call);
  void start_job(Call& call);

  // Answers the calls of committed epochs, and queues those that waited for their snapshots.
  void release(Epoch committed);

  // Tells the callers that still wait for an epoch below `known` that its fate is unknown.
  void forget_epochs_before(Epoch known);

  // At the start of a view: answers the calls that its cut has kept, and queues the others again.
  void settle(std::shared_ptr<const ClusterView> view);

  void refuse_queued(std::string_view why);

  const Waiters* waiters_of(Epoch epoch) const;
  bool awaits_any() const;

  const Clock& clock() const { return clock_; }
  Telemetry& telemetry() { return telemetry_; }  // Any thread.

  OutcomeLedger& outcomes() { return outcomes_; }

  const std::shared_ptr<const ClusterView>& view() const { return view_; }
  unsigned worker() const { return worker_; }
  Handoff& handoff() { return handoff_; }

  // Until this is called, no routine is disabled, and none may crash.
  void guard_routines(DisabledRoutines& disabled, Duration time_limit) {
    disabled_ = &disabled;
    time_limit_ = time_limit;
  }
  bool is_disabled(const Routine& routine) const {
    return disabled_ != nullptr && disabled_->contains(routine);
  }
  DisabledRoutines& disabled() const { return *disabled_; }
  Duration time_limit() const { return time_limit_; }

 private:
  static constexpr Duration kRoomPoll = std::chrono::microseconds(500);
  static constexpr size_t kLargeResultBytes = size_t{64} << 10;

  // One client's calls that came up while it had no room, in order. Never empty.
  struct Parked {
    const ClientAccount* account = nullptr;
    std::deque<Call*> calls;
  };

  static void charge_result(Call& call) {
    if (call.replies == nullptr) return;
    const size_t bytes = call.value.capacity() + (call.error ? call.error->message.size() : 0);
    if (bytes > call.uncharged_bytes || call.charged_bytes != 0) charge(call, bytes);
  }

  static void charge(Call& call, size_t bytes) {
    call.replies->change(call.charged_bytes, bytes);
    call.charged_bytes = static_cast<uint32_t>(bytes);
  }

  static Call* charge_expected(Call* call) {
    if (const uint32_t bytes = call->replies->expected_bytes(); bytes != 0) charge(*call, bytes);
    return call;
  }

  static bool keeps_large_result(Call& call);
  Call* next_queued();
  Call* next_parked();
  void park(Call& call);
  void unpark_all();
  void divide_among_jobs();
  void step_jobs();
  bool send_replies();
  void publish_oldest_wait();

  const Clock& clock_;
  const unsigned worker_;
  Instant now_{};
  std::atomic<Instant> polled_at_{};
  DisabledRoutines* disabled_ = nullptr;
  Duration time_limit_ = Duration::max();
  Handoff handoff_;
  Epoch committed_{};
  std::shared_ptr<const ClusterView> view_;

  std::mutex inbox_mutex_;
  std::vector<Call*> inbox_;
  std::atomic<bool> has_mail_ = false;

  std::deque<Call*> queue_;
  std::deque<Parked> parked_;  // The clients take turns, from the front.
  bool parked_go_first_ = false;
  bool waits_for_room_ = false;
  OutcomeLedger outcomes_;
  std::vector<std::unique_ptr<JobRun>> jobs_;
  size_t turn_ = 0;  // The queue and the jobs take turns to give a call.
  std::array<Waiters, 4> waiters_;
  std::vector<Call*> replies_;
  Telemetry telemetry_;
};

}  // namespace tactus
