#include "tests/interleave/explorer.h"

#include <absl/container/flat_hash_map.h>
#include <absl/container/flat_hash_set.h>

#include <array>
#include <utility>

#include "common/random.h"

namespace tactus::interleave {
namespace {

constexpr size_t kMaxSteps = 100'000;
constexpr size_t kNoThread = kMaxThreads;

// From the step with this number on, the thread runs for as long as it can.
struct Switch {
  uint32_t step = 0;
  uint32_t thread = 0;
};

// After its last switch, a thread that cannot go on is followed by the first that can.
using Schedule = std::vector<Switch>;

// Eight aligned bytes.
struct Word {
  // A bit for each thread that has done so in any schedule.
  unsigned readers = 0;
  unsigned writers = 0;

  uint64_t written_in = 0;  // The number of a schedule,
  uint64_t last_write = 0;  // and the history of the last writer in it.
};

class Explorer {
 public:
  Explorer(const Scenario& scenario, size_t threads) : scenario_(scenario), threads_(threads) {}

  // A new conflict adds places to preempt at, which the schedules so far have passed by.
  Exploration run(unsigned most_preemptions) {
    while (!search(most_preemptions)) {
    }
    return std::move(result_);
  }

 private:
  // False if it found a new conflict, and must start again.
  bool search(unsigned most_preemptions) {
    found_conflict_ = false;
    states_.clear();
    with_one_more_ = {Schedule()};
    for (unsigned preemptions = 0; preemptions <= most_preemptions; ++preemptions) {
      may_preempt_ = preemptions < most_preemptions;
      pending_ = std::exchange(with_one_more_, {});
      while (!pending_.empty()) {
        const Schedule schedule = std::move(pending_.back());
        pending_.pop_back();
        std::optional<std::string> outcome = follow(schedule);
        if (!outcome) continue;
        if (!scenario_.outcomes.contains(*outcome)) {
          result_.forbidden = std::move(outcome);
          return true;
        }
        result_.outcomes.insert(*std::move(outcome));
      }
      if (found_conflict_) return false;
    }
    return true;
  }

  // Runs the schedule, and queues those that branch off after its last switch. Returns nothing if
  // it joins an earlier one.
  std::optional<std::string> follow(const Schedule& schedule) {
    ++result_.schedules;
    result_.trace.clear();
    histories_ = {};
    machine::restart();
    auto next_switch = schedule.begin();
    for (size_t thread = kNoThread; !machine::outcome();) {
      const size_t step = result_.trace.size();
      if (step == kMaxSteps) return kLivelock;
      const bool goes_on = thread != kNoThread && machine::can_run(thread);
      if (!goes_on) thread = first_that_can_run();
      if (thread == kNoThread) return finish();
      if (next_switch != schedule.end()) {
        if (next_switch->step == step) thread = next_switch++->thread;
      } else if (!goes_on || conflicts(thread)) {
        if (!states_.insert(state(goes_on ? thread : kNoThread)).second) return std::nullopt;
        if (!goes_on || may_preempt_) branch(schedule, thread, goes_on ? with_one_more_ : pending_);
      }
      take_step(thread);
    }
    return machine::outcome();
  }

  size_t first_that_can_run() const {
    for (size_t thread = 0; thread < threads_; ++thread) {
      if (machine::can_run(thread)) return thread;
    }
    return kNoThread;
  }

  std::optional<std::string> finish() const {
    for (size_t thread = 0; thread < threads_; ++thread) {
      if (machine::next_step(thread) != nullptr) return kDeadlock;
    }
    machine::finish();
    return machine::outcome();
  }

  void branch(const Schedule& schedule, size_t chosen, std::vector<Schedule>& queue) const {
    for (uint32_t thread = 0; thread < threads_; ++thread) {
      if (thread == chosen || !machine::can_run(thread)) continue;
      queue.emplace_back(schedule).push_back({static_cast<uint32_t>(result_.trace.size()), thread});
    }
  }

  uint64_t state(size_t running) const {
    uint64_t hash = running;
    for (const uint64_t history : histories_) hash = mix(mix(hash) + history);
    return hash;
  }

  Word& word_of(const Step& step) { return words_[reinterpret_cast<uintptr_t>(step.address) / 8]; }

  static bool conflicts(const Word& word, size_t thread, bool writes) {
    return ((word.writers | (writes ? word.readers : 0)) & ~(1U << thread)) != 0;
  }

  bool conflicts(size_t thread) {
    const Step& step = *machine::next_step(thread);
    return step.kind != Step::Kind::kSpin &&
           conflicts(word_of(step), thread, step.kind != Step::Kind::kLoad);
  }

  void take_step(size_t thread) {
    const Step step = *machine::next_step(thread);
    TakenStep taken{thread, step, step.value()};
    uint64_t& history = histories_[thread];
    history = mix(history + thread + 1);
    if (step.kind != Step::Kind::kSpin) {
      Word& word = word_of(step);
      const bool writes = step.kind != Step::Kind::kLoad;
      unsigned& users = writes ? word.writers : word.readers;
      taken.conflicts = conflicts(word, thread, writes);
      found_conflict_ |= taken.conflicts && (users & 1U << thread) == 0;
      users |= 1U << thread;
      if (word.written_in == result_.schedules) history = mix(history ^ mix(word.last_write));
      if (writes) {
        word.written_in = result_.schedules;
        word.last_write = history;
      }
    }
    machine::take_step(thread);
    taken.after = step.value();
    result_.trace.push_back(taken);
  }

  const Scenario& scenario_;
  size_t threads_;
  Exploration result_;
  std::vector<Schedule> pending_;        // With as many preemptions as the one that is running.
  std::vector<Schedule> with_one_more_;  // Preemption.
  bool may_preempt_ = false;
  bool found_conflict_ = false;
  absl::flat_hash_map<uintptr_t, Word> words_;
  absl::flat_hash_set<uint64_t> states_;
  // For each thread, a hash of its steps so far and of the writes that they saw or overwrote.
  std::array<uint64_t, kMaxThreads> histories_{};
};

}  // namespace

Exploration explore(const Scenario& scenario, unsigned most_preemptions) {
  const size_t threads = machine::set_up(scenario);
  if (threads == 0) return {.forbidden = machine::outcome().value_or("no threads") + ", in set-up"};
  return Explorer(scenario, threads).run(most_preemptions);
}

}  // namespace tactus::interleave
