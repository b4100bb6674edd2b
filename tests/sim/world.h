// Simulated time, and the scheduler that runs a whole cluster in one thread.
#pragma once

#include <functional>
#include <initializer_list>
#include <map>
#include <stdexcept>
#include <vector>

#include "common/actor.h"
#include "common/log.h"
#include "common/random.h"

namespace tactus::sim {

// The cluster broke a promise.
class Violation : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

template <typename T>
T pick(Random& random, std::initializer_list<T> choices) {
  return choices.begin()[random.below(choices.size())];
}

// As likely to be in any one power of two between the bounds as in another.
Duration any_scale(Random& random, Duration least, Duration most);

// One machine's clock, which neither starts nor ticks with the true one.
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
  double burst_chance = 0;  // That an actor goes first again after a step.
  double pause_chance = 0;  // That it is left waiting after a step.
  Duration longest_pause{};
  bool slow_keepers = false;  // They wait after each step, so that a checkpoint spans epochs.
};

// Actors that live, pause and die together.
struct Process {
  std::string name;
  const DriftingClock* clock = nullptr;  // Null for the true one.
  bool paused = false;
  std::function<void()> after_step;  // May end the process.
};

class World final : public Clock {
 public:
  World(uint64_t seed, const ScheduleOptions& options) : random_(seed), options_(options) {}

  Instant now() const override { return now_; }
  Random& random() { return random_; }

  void add(Process& process, Actor& actor);
  void remove(const Process& process);

  // Says when something that is no actor will next give an actor work.
  void set_alarm(std::function<Instant()> alarm) { alarm_ = std::move(alarm); }

  void after(Duration delay, std::function<void()> event);

  // These throw a Violation if the cluster has worked for too long: it is in a livelock.
  bool run_until(const std::function<bool()>& done, Duration timeout);
  void run_steps(uint64_t steps, Duration timeout);

  // Logs a line beside the daemons' own.
  template <typename... Args>
  void note(fmt::format_string<Args...> format, Args&&... args) const {
    log_info("sim at {} us: {}", now_.time_since_epoch().count() / 1000,
             fmt::format(format, std::forward<Args>(args)...));
  }

  // A digest of each step's actor and time, and of all that was passed to witness().
  uint64_t trace() const { return trace_; }
  void witness(uint64_t fact) { trace_ = mix(trace_ ^ fact) + 1; }
  uint64_t steps() const { return steps_; }

 private:
  struct Runner {
    Process* process;
    Actor* actor;
    uint64_t number;
    Instant paused_until{};
  };

  void step(Instant limit);
  bool poll_one();
  void finish_step(Runner& runner);
  Instant next_work() const;

  Random random_;
  ScheduleOptions options_;
  Instant now_{};
  std::vector<Runner> runners_;
  std::multimap<Instant, std::function<void()>> events_;
  std::function<Instant()> alarm_;
  std::string last_worker_;
  uint64_t runners_added_ = 0;
  uint64_t steps_ = 0;
  uint64_t trace_ = 0;
};

}  // namespace tactus::sim
