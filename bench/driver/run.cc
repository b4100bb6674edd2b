#include "bench/driver/run.h"

#include <atomic>
#include <condition_variable>
#include <csignal>
#include <thread>

#include "common/random.h"

namespace tactus::bench {
namespace {

using namespace std::chrono_literals;

constexpr Duration kIntervalLength = 1s;
constexpr Duration kTick = 100ms;

// While one exists, the first SIGINT or SIGTERM only sets a flag. A later one ends the program.
class Interruption {
 public:
  Interruption() {
    struct sigaction action{};
    action.sa_handler = on_signal;
    action.sa_flags = SA_RESTART;
    sigaction(SIGINT, &action, &before_[0]);
    sigaction(SIGTERM, &action, &before_[1]);
  }
  Interruption(const Interruption&) = delete;
  Interruption& operator=(const Interruption&) = delete;
  ~Interruption() {
    // Keep the handlers, so that a duplicate signal does not kill the check.
    if (requested) return;
    sigaction(SIGINT, &before_[0], nullptr);
    sigaction(SIGTERM, &before_[1], nullptr);
  }

  static inline std::atomic<bool> requested = false;

 private:
  // One request can arrive twice, as from timeout(1), which signals a process and then its group.
  static void on_signal(int number) {
    const Instant now = std::chrono::steady_clock::now();
    Instant first = kNever;
    requested = true;
    if (first_signal_.compare_exchange_strong(first, now) || now - first < 250ms) return;
    std::signal(number, SIG_DFL);
    std::raise(number);
  }

  static inline std::atomic<Instant> first_signal_ = kNever;
  std::array<struct sigaction, 2> before_{};
};

void show_run(Progress& progress, const Plan& plan, const Tally& tally, Duration elapsed) {
  const double by_calls = static_cast<double>(tally.replies()) / static_cast<double>(plan.calls);
  const double rate = static_cast<double>(tally.committed()) / std::max(in_seconds(elapsed), 1e-3);
  progress.show(std::max(by_calls, in_seconds(elapsed) / in_seconds(plan.length)),
                grouped(static_cast<uint64_t>(rate)) + " txn/s");
}

// Makes the calls through the client library. Each call in flight has a slot. A reply's callback
// starts the slot's next call if one is due, which lets the library batch many calls. Otherwise the
// slot goes to `resting_`, and run() starts its next call.
class ClientDriver {
 public:
  ClientDriver(Client& client, Generator& generator, const Plan& plan)
      : client_(client), generator_(generator), plan_(plan), slots_(plan.in_flight) {
    for (Slot& slot : slots_) resting_.push_back(&slot);
  }

  Run run(Progress& progress) {
    std::unique_lock lock(mutex_);
    Instant next_show = start_;
    for (Instant now = start_; may_start(now); now = host_clock().now()) {
      if (now >= next_show) {
        show_run(progress, plan_, run_.tally, now - start_);
        next_show = now + kTick;
      }
      const Instant due = next_due(now);
      if (resting_.empty() || due > now) {
        const Instant wake = std::min({next_show, end_, resting_.empty() ? kNever : due});
        changed_.wait_for(lock, wake - now);
        continue;
      }
      Slot& slot = *resting_.back();
      resting_.pop_back();
      start_call(slot, due, lock);
      lock.lock();
    }
    lock.unlock();
    client_.drain();
    lock.lock();
    run_.elapsed = host_clock().now() - start_;
    return std::move(run_);
  }

 private:
  struct Slot {
    uint64_t tag = 0;
    Instant intended_start;
    std::string argument;
  };

  Instant next_due(Instant now) const {
    if (plan_.rate == 0) return now;
    const double seconds =
        std::min<double>(static_cast<double>(started_) / plan_.rate, kMaxRunSeconds);
    return start_ + std::chrono::duration_cast<Duration>(std::chrono::duration<double>(seconds));
  }

  bool may_start(Instant now) const {
    return !stopped_ && started_ < plan_.calls && now < end_ && !Interruption::requested;
  }

  // Starts the slot's next call. It returns with `lock` released, since the library may wait for
  // room or run the callback at once.
  void start_call(Slot& slot, Instant intended_start, std::unique_lock<std::mutex>& lock) {
    Request request;
    if (!generator_.next(request)) {
      stopped_ = true;
      return lock.unlock();
    }
    ++started_;
    slot.tag = request.tag;
    slot.intended_start = intended_start;
    slot.argument = request.argument;
    lock.unlock();
    const CallOptions options{Home::of_partition(raw(request.home)),
                              request.reads_only ? Delivery::kReadOnly : Delivery::kExactlyOnce};
    client_.call_async(request.procedure, {slot.argument}, options,
                       [this, &slot](Reply& reply) { on_reply(slot, reply); });
  }

  void on_reply(Slot& slot, const Reply& reply) {
    const Instant now = host_clock().now();
    std::unique_lock lock(mutex_);
    run_.tally.record(generator_,
                      {slot.tag, reply.ok() ? nullptr : &reply.error(),
                       reply.ok() ? std::string_view(*reply) : std::string_view(), reply.conflicts,
                       now - slot.intended_start},
                      now - start_);
    if (!reply.ok() && run_.tally.fault()) stopped_ = true;
    if (const Instant due = next_due(now); due <= now && may_start(now))
      return start_call(slot, due, lock);
    resting_.push_back(&slot);
    if (resting_.size() == 1 || !may_start(now)) changed_.notify_one();
  }

  Client& client_;
  Generator& generator_;
  const Plan& plan_;
  std::vector<Slot> slots_;
  const Instant start_ = host_clock().now();
  const Instant end_ = start_ + plan_.length;

  std::mutex mutex_;  // Guards the generator and the members below.
  std::condition_variable changed_;
  std::vector<Slot*> resting_;
  uint64_t started_ = 0;
  bool stopped_ = false;
  Run run_;
};

// Has the workers make the calls, an interval at a time; see bench/workload/job.h.
class NodeDriver {
 public:
  NodeDriver(Cluster& cluster, const Description& workload, const Plan& plan)
      : cluster_(cluster), workload_(workload), plan_(plan), cursors_(cluster.partitions()) {}

  Run run(Progress& progress) {
    for (uint64_t number = 0; may_start(); ++number) {
      const uint64_t replies_before = run_.tally.replies();
      run_interval(number);
      run_.elapsed = host_clock().now() - start_;
      show_run(progress, plan_, run_.tally, run_.elapsed);
      if (run_.tally.replies() == replies_before && may_start()) std::this_thread::sleep_for(5ms);
    }
    return std::move(run_);
  }

 private:
  bool may_start() const {
    return run_.elapsed < plan_.length && run_.tally.replies() < plan_.calls &&
           !run_.tally.fault() && !Interruption::requested;
  }

  void run_interval(uint64_t number) {
    Interval interval{.length = std::min(kIntervalLength, plan_.length - run_.elapsed),
                      .calls = plan_.calls - run_.tally.replies(),
                      .number = number,
                      .in_flight = plan_.in_flight,
                      .partitions = static_cast<uint16_t>(cursors_.size())};
    std::vector<std::optional<Reply>> replies(cursors_.size());
    std::vector<Instant> arrivals(cursors_.size());
    for (unsigned home = 0; home < cursors_.size(); ++home) {
      interval.seed = random_.next();
      interval.cursor = cursors_[home];
      interval.home = static_cast<PartitionId>(home);
      cluster_.client().call_async(
          workload_.name + ".run", {bytes_of(interval), workload_.config},
          {Home::of_partition(home), Delivery::kAtMostOnce, interval.length + cluster_.timeout()},
          [&replies, &arrivals, home](Reply& reply) {
            replies[home] = std::move(reply);
            arrivals[home] = host_clock().now();
          });
    }
    cluster_.client().drain();
    for (unsigned home = 0; home < cursors_.size(); ++home) {
      const Result<void> counted = count(home, *replies[home], arrivals[home]);
      if (counted.ok()) continue;
      if (is_transient(counted.error().code)) {
        ++run_.lost_intervals;
      } else {
        run_.tally.failures[counted.error().code] = {1, counted.error().message};
      }
    }
  }

  Result<void> count(unsigned home, const Reply& reply, Instant arrival) {
    TACTUS_TRY(reply);
    if (reply->empty()) return {};
    TACTUS_TRY_ASSIGN(const IntervalReport report, IntervalReport::decode(*reply));
    cursors_[home] = report.cursor;
    run_.tally.merge(report.tally, arrival - report.elapsed - start_);
    return {};
  }

  Cluster& cluster_;
  const Description& workload_;
  const Plan& plan_;
  const Instant start_ = host_clock().now();
  Random random_{plan_.seed};
  std::vector<Cursor> cursors_;  // By the job's home.
  Run run_;
};

}  // namespace

Result<Run> run_calls(Cluster& cluster, const Description& workload, const Plan& plan) {
  if (plan.length == Duration::zero()) return Run{};
  const Scope everywhere{std::vector<bool>(cluster.partitions(), true), plan.seed};
  TACTUS_TRY_ASSIGN(const std::unique_ptr<Generator> generator,
                    workload.make_generator(workload.config, everywhere));
  const Interruption interruption;
  Progress progress("running " + workload.name);
  Run run = plan.in_node ? NodeDriver(cluster, workload, plan).run(progress)
                         : ClientDriver(cluster.client(), *generator, plan).run(progress);
  run.interrupted = Interruption::requested;
  progress.finish();
  return run;
}

}  // namespace tactus::bench
