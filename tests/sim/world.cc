#include "tests/sim/world.h"

#include <algorithm>
#include <bit>

namespace tactus::sim {
namespace {

using namespace std::chrono_literals;

constexpr int64_t kMillion = 1'000'000;
constexpr int64_t kMaxDriftPpm = 100;  // So two clocks differ by at most twice this.
constexpr uint64_t kMaxSteps = 3'000'000;

}  // namespace

uint64_t any_scale(Random& random, uint64_t least, uint64_t most) {
  const uint64_t scale = least << random.below(std::bit_width(most / least));
  return random.between(scale, std::min(2 * scale, most));
}

Duration any_scale(Random& random, Duration least, Duration most) {
  return Duration(
      any_scale(random, static_cast<uint64_t>(least.count()), static_cast<uint64_t>(most.count())));
}

DriftingClock::DriftingClock(const Clock& truth, Random& random)
    : truth_(truth),
      offset_(any_scale(random, 1s, 1000h)),
      drift_ppm_(static_cast<int64_t>(random.below(2 * kMaxDriftPpm + 1)) - kMaxDriftPpm) {}

Instant DriftingClock::now() const {
  const Instant truth = truth_.now();
  return truth + offset_ + truth.time_since_epoch() * drift_ppm_ / kMillion;
}

Instant DriftingClock::true_time_of(Instant local) const {
  if (local <= now()) return truth_.now();
  if (local - now() > 24h) return kNever;
  const Duration elapsed = (local - offset_).time_since_epoch();
  return Instant(elapsed - elapsed * drift_ppm_ / (kMillion + drift_ppm_) + 2ns);
}

void World::add(Process& process, Actor& actor) {
  runners_.push_back({&process, &actor, ++runners_added_});
  wake_actors();
}

void World::remove(const Process& process) {
  std::erase_if(runners_, [&](const Runner& runner) { return runner.process == &process; });
}

void World::after(Duration delay, std::function<void()> event) {
  events_.emplace(now_ + delay, std::move(event));
}

void World::fail(std::string reason) {
  after(0ns, [reason = std::move(reason)] { throw Violation(reason); });
}

bool World::run_until(const std::function<bool()>& done, Duration timeout) {
  const Instant limit = now_ + timeout;
  wake_actors();  // The caller may have done anything to them.
  while (!done()) {
    if (now_ >= limit) return false;
    step(limit);
  }
  return true;
}

void World::run_for(Duration time) {
  run_until([] { return false; }, time);
}

void World::run_steps(uint64_t steps, Duration timeout) {
  const uint64_t end = steps_ + steps;
  run_until([&] { return steps_ >= end; }, timeout);
}

void World::step(Instant limit) {
  if (++steps_ > kMaxSteps) {
    throw Violation(fmt::format("livelock: no end after {} steps; the last to work was {}",
                                kMaxSteps, last_worker_));
  }
  if (!events_.empty() && events_.begin()->first <= now_) {
    return events_.extract(events_.begin()).mapped()();
  }
  if (now_ >= actors_idle_until_) {
    if (poll_one()) return;
    actors_idle_until_ = next_actor_work();
  }
  const Instant next_event = events_.empty() ? kNever : events_.begin()->first;
  now_ = std::max(now_ + 1ns, std::min({actors_idle_until_, next_event, limit}));
}

// Polls the actors in a random order until one has work.
bool World::poll_one() {
  const bool burst = random_.chance(options_.burst_chance);
  for (size_t tried = 0; tried < runners_.size(); ++tried) {
    if (tried > 0 || !burst) {
      std::swap(runners_[tried], runners_[random_.between(tried, runners_.size() - 1)]);
    }
    const Runner& runner = runners_[tried];
    if (runner.process->paused || runner.resumes() > now_) continue;
    running_ = runner.process;
    const bool worked = runner.actor->poll();
    running_ = nullptr;
    if (!worked) continue;
    std::swap(runners_.front(), runners_[tried]);
    finish_step(runners_.front());
    return true;
  }
  return false;
}

void World::finish_step(Runner& runner) {
  now_ += Duration(random_.between(1, options_.step_cost.count()));
  add_to_trace(runner.number << 48 ^ now_.time_since_epoch().count());
  if (steps_ > kMaxSteps - kMaxSteps / 1000) {
    last_worker_ = fmt::format("{} of {}", runner.actor->name(), runner.process->name);
  }
  if (runner.process->clock != nullptr && random_.chance(options_.pause_chance)) {
    runner.paused_until = now_ + any_scale(random_, 1us, options_.longest_pause);
  }
  if (options_.slow_checkpoints && runner.actor->name() == "maintenance") {
    runner.paused_until = now_ + any_scale(random_, 100us, 2ms);
  }
  // See LogWriter.
  const bool syncs = runner.actor->name() == "log" && runner.actor->due() == Instant{};
  runner.sync_began = syncs ? std::optional(now_) : std::nullopt;
  if (runner.process->after_step) runner.process->after_step();
}

Instant World::next_actor_work() const {
  Instant next = alarm_();
  for (const Runner& runner : runners_) {
    if (runner.process->paused) continue;
    if (runner.resumes() > now_) {
      next = std::min(next, runner.resumes());
      continue;
    }
    const DriftingClock* clock = runner.process->clock;
    const Instant due = clock ? clock->true_time_of(runner.actor->due()) : runner.actor->due();
    next = std::min(next, due > now_ ? due : now_ + 1us);
  }
  return next;
}

}  // namespace tactus::sim
