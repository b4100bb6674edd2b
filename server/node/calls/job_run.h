// A running job: it turns the job's transactions into calls, and their replies back.
#pragma once

#include <deque>
#include <limits>
#include <memory>
#include <vector>

#include "common/bytes.h"
#include "server/epoch/cluster_view.h"
#include "server/node/calls/call.h"
#include "server/node/calls/client_account.h"
#include "server/node/calls/plugin_boundary.h"

namespace tactus {

class Dispatcher;

// For one worker. Only next() and step() run the job's own code, during which another thread may
// take the worker over. If the view has then ended, they throw Cancelled and the job goes on.
class JobRun final : public CallOwner, private JobHost {
 public:
  JobRun(Call& call, Dispatcher& dispatcher);

  Call& call() const { return call_; }

  // How many more calls it may issue now.
  size_t room() const {
    if (busy_ || stopped_ || asked_in_vain_) return 0;
    return awaited_ > 0 && is_full() ? 0 : window_ - awaited_;
  }

  // The worker's jobs, of which there are so many, divide a client's share of memory among them.
  void share_with(size_t jobs) {
    if (call_.replies != nullptr) most_held_bytes_ = call_.replies->share_bytes() / jobs;
  }

  // Null if it has nothing to issue.
  Call* next();

  // Starts the job, and gives it its replies. If it has ended, or has failed to start, puts its
  // result in its call and returns true.
  bool step();
  void stop(Error error);

  void on_replies(std::span<Call* const> calls) override;

 private:
  struct Slot {
    Call call;
    uint64_t job_tag = 0;
    Duration issued{};
    size_t held_bytes = 0;
    Buffer text;
    std::vector<std::string_view> args;
  };

  std::chrono::nanoseconds now() const override;
  bool owns(const TableOptions& table, std::string_view key) const override;

  template <typename Code>
  void guarded(Code code);
  void leave_if_view_ended();
  void start();
  Call& issue(const JobCall& wanted);
  void deliver_replies();
  bool finish_if_done();
  Slot& free_slot();
  static void shed(Slot& slot);
  bool is_full() const {
    return held_bytes_ >= most_held_bytes_ ||
           (call_.replies != nullptr && !call_.replies->has_room());
  }

  Call& call_;
  const Routine& routine_;
  Dispatcher& dispatcher_;
  std::shared_ptr<const ClusterView> view_;  // Unchanged while the job's code runs.
  PluginBoundary boundary_;
  std::unique_ptr<Job> job_;
  std::deque<Slot> slots_;
  std::vector<Slot*> free_;
  std::vector<Call*> answered_;
  std::vector<Call*> delivering_;
  size_t window_ = 0;
  size_t awaited_ = 0;
  size_t held_bytes_ = 0;  // By the slots of the awaited calls.
  size_t most_held_bytes_ = std::numeric_limits<size_t>::max();
  bool asked_in_vain_ = false;
  bool started_ = false;
  bool busy_ = false;  // The job's code is running.
  bool stopped_ = false;
};

void reset_reply(Call& call);

}  // namespace tactus
