// One worker's calls, from their arrival to their replies. It outlives views, so that a call whose
// epoch is aborted simply runs again.
#pragma once

#include <array>
#include <atomic>
#include <deque>
#include <memory>
#include <mutex>
#include <vector>

#include "server/epoch/layout.h"
#include "server/node/job_run.h"
#include "server/node/telemetry.h"

namespace tactus {

// For the worker's thread, except for submit().
class Dispatcher final : public JobHost {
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
  // anything.
  bool poll();

  // The calls that could start now.
  size_t backlog() const;
  Call* next();

  // What may become of a call that next() gave out.
  void await(Call& call, Epoch epoch);
  void reply(Call& call) { replies_.push_back(&call); }
  void refuse(Call& call, std::string message);
  void put_back(Call& call) { queue_.push_front(&call); }
  void start_job(Call& call) { jobs_.push_back(std::make_unique<JobRun>(call, *this)); }

  // Answers the calls of committed epochs, and queues those that waited for their snapshots.
  void release(Epoch committed);

  // At the start of a view: answers the calls that its cut has kept, and queues the others again.
  void settle(std::shared_ptr<const Layout> layout);

  void refuse_queued(std::string_view why);

  const Waiters* waiters_of(Epoch epoch) const;
  bool awaits_any() const;

  Telemetry& telemetry() { return telemetry_; }  // Any thread.

 private:
  std::chrono::nanoseconds now() const override { return now_.time_since_epoch(); }
  bool owns(const TableOptions& table, std::string_view key) const override;
  bool send_replies();
  void publish_oldest_wait();

  const Clock& clock_;
  const unsigned worker_;
  Instant now_{};
  Epoch committed_{};
  std::shared_ptr<const Layout> layout_;

  std::mutex inbox_mutex_;
  std::vector<Call*> inbox_;
  std::atomic<bool> has_mail_ = false;

  std::deque<Call*> queue_;
  std::vector<std::unique_ptr<JobRun>> jobs_;
  size_t turn_ = 0;  // Among the queue and the jobs.
  std::array<Waiters, 4> waiters_;
  std::vector<Call*> replies_;
  Telemetry telemetry_;
};

}  // namespace tactus
