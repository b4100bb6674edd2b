// Simulated time, and the scheduler that runs a whole cluster in one thread.
#pragma once

#include <functional>
#include <initializer_list>
#include <map>
#include <optional>
#include <stdexcept>
#include <vector>

#include "common/actor.h"
#include "common/log.h"
#include "common/random.h"

namespace tactus::sim {

// Something that must hold did not. It fails the seed.
class Violation : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

template <typename T>
T pick(Random& random, std::initializer_list<T> choices) {
  return choices.begin()[random.below(choices.size())];
}

// Log-uniform: as likely to lie in one power of two between the bounds as in another.
uint64_t any_scale(Random& random, uint64_t least, uint64_t most);
Duration any_scale(Random& random, Duration least, Duration most);

// One machine's clock, with an offset from the true one and a rate of its own.
class DriftingClock final : public Clock {
 public:
  DriftingClock(const Clock& truth, Random& random);

  Instant now() const override;
  // The first true time at which this clock reads `local`.
  Instant true_time_of(Instant local) const;

 private:
  const Clock& truth_;
  Duration offset_;
  int64_t drift_ppm_;
};

struct ScheduleOptions {
  Duration step_cost{};     // The most time that one step takes.
  double burst_chance = 0;  // The chance that an actor is polled first again after a step.
  double pause_chance = 0;  // The chance that an actor pauses after a step.
  Duration longest_pause{};
  // The actors that write checkpoints pause after each step, so that a checkpoint spans epochs.
  bool slow_checkpoints = false;
};

// Actors that live, pause and die together.
struct Process {
  std::string name;
  const DriftingClock* clock = nullptr;  // Null for the true one.
  bool paused = false;
  std::function<void()> after_step;  // May end the process.
  Duration sync_time{};              // Of its log. A change applies to the sync under way too.
};

class World final : public Clock {
 public:
  World(uint64_t seed, const ScheduleOptions& options) : random_(seed), options_(options) {}

  Instant now() const override { return now_; }
  Random& random() { return random_; }

  void add(Process& process, Actor& actor);
  void remove(const Process& process);

  // The process whose actor is being polled, or null.
  const Process* running() const { return running_; }

  // `alarm` returns the next time at which a model that is not an actor gives an actor work.
  void set_alarm(std::function<Instant()> alarm) { alarm_ = std::move(alarm); }

  // Runs the event as a step of its own. Events that are due at one time run in their order here.
  void after(Duration delay, std::function<void()> event);

  // An event that may have given an actor work must call this. Most are the clients' own, and
  // polling every actor after each of those would take much of a run's time.
  void wake_actors() { actors_idle_until_ = {}; }

  // Throws a Violation from a later step. For code that the shipped code calls, which must not
  // throw.
  void fail(std::string reason);

  // These throw a Violation if the cluster has worked for too long: it is in a livelock.
  bool run_until(const std::function<bool()>& done, Duration timeout);
  void run_for(Duration time);
  void run_steps(uint64_t steps, Duration timeout);

  // Logs a line beside the daemons' own.
  template <typename... Args>
  void note(fmt::format_string<Args...> format, Args&&... args) const {
    log_info("sim at {} us: {}", now_.time_since_epoch().count() / 1000,
             fmt::format(format, std::forward<Args>(args)...));
  }

  // A digest of each step's actor and time, and of all that was passed to add_to_trace().
  uint64_t trace() const { return trace_; }
  void add_to_trace(uint64_t fact) { trace_ = mix(trace_ ^ fact) + 1; }
  uint64_t steps() const { return steps_; }

 private:
  struct Runner {
    Process* process;
    Actor* actor;
    uint64_t number;
    Instant paused_until{};
    std::optional<Instant> sync_began{};

    Instant resumes() const {
      return sync_began ? std::max(paused_until, *sync_began + process->sync_time) : paused_until;
    }
  };

  void step(Instant limit);
  bool poll_one();
  void finish_step(Runner& runner);
  Instant next_actor_work() const;

  Random random_;
  ScheduleOptions options_;
  Instant now_{};
  Instant actors_idle_until_{};
  std::vector<Runner> runners_;
  std::multimap<Instant, std::function<void()>> events_;
  std::function<Instant()> alarm_;
  const Process* running_ = nullptr;
  std::string last_worker_;
  uint64_t runners_added_ = 0;
  uint64_t steps_ = 0;
  uint64_t trace_ = 0;
};

}  // namespace tactus::sim
