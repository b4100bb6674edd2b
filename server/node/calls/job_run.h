// A running job: it turns the job's transactions into calls, and their replies back.
#pragma once

#include <deque>
#include <limits>
#include <memory>
#include <vector>

#include "common/bytes.h"
#include "server/node/calls/call.h"
#include "server/node/calls/client_account.h"

namespace tactus {

// For one worker.
class JobRun final : public CallOwner {
 public:
  // A failure to start is its result.
  JobRun(Call& call, const JobHost& host);

  Call& call() const { return call_; }

  // How many more calls it may issue now.
  size_t room() const {
    return stopped_ || asked_in_vain_ || (awaited_ > 0 && is_full()) ? 0 : window_ - awaited_;
  }

  // The worker's jobs, of which there are so many, divide a client's share of memory among them.
  void share_with(size_t jobs) {
    if (call_.replies != nullptr) most_held_bytes_ = call_.replies->share_bytes() / jobs;
  }

  // Null if it has nothing to issue.
  Call* next();

  // If the job has ended, puts its result in its call.
  bool finish_if_done();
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

  template <typename Step>
  void guarded(Step step);
  Slot& free_slot();
  static void shed(Slot& slot);
  bool is_full() const {
    return held_bytes_ >= most_held_bytes_ ||
           (call_.replies != nullptr && !call_.replies->has_room());
  }

  Call& call_;
  const JobHost& host_;
  std::unique_ptr<Job> job_;
  std::deque<Slot> slots_;
  std::vector<Slot*> free_;
  size_t window_ = 0;
  size_t awaited_ = 0;
  size_t held_bytes_ = 0;  // By the slots of the awaited calls.
  size_t most_held_bytes_ = std::numeric_limits<size_t>::max();
  bool asked_in_vain_ = false;
  bool stopped_ = false;
};

void reset_reply(Call& call);

}  // namespace tactus
