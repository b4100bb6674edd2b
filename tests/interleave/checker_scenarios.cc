// Tests of the checker itself, on programs whose outcomes are known.
#include <algorithm>
#include <atomic>
#include <mutex>
#include <shared_mutex>

#include "server/store/racy.h"
#include "tests/interleave/scenario.h"

namespace tactus::interleave {
namespace {

struct NoLock {
  void lock() {}
  void unlock() {}
};

template <typename Lock>
std::string count_to_two() {
  Lock lock;
  std::atomic<int> count = 0;
  const auto increment = [&] {
    const std::scoped_lock held(lock);
    count = count + 1;
  };
  in_parallel({increment, increment});
  return std::to_string(count);
}

// Three threads of two steps each. The outcome is the order of the steps.
std::string take_turns() {
  std::atomic<size_t> turn = 0;
  std::string order(6, ' ');
  const auto twice = [&](char name) {
    return [&, name] {
      order[turn++] = name;
      order[turn++] = name;
    };
  };
  in_parallel({twice('a'), twice('b'), twice('c')});
  return order;
}

// A thread was preempted if its two steps are apart.
std::set<std::string> orders_with_at_most(unsigned preemptions) {
  std::set<std::string> orders;
  std::string order = "aabbcc";
  do {
    unsigned apart = 0;
    for (const char* pair : {"aa", "bb", "cc"}) apart += order.find(pair) == std::string::npos;
    if (apart <= preemptions) orders.insert(order);
  } while (std::ranges::next_permutation(order).found);
  return orders;
}

// Only a schedule that is already preempted touches `late`, and so shows that it is shared.
std::string find_a_late_conflict() {
  std::atomic<int> early = 0;
  std::atomic<int> late = 0;
  int seen = 0;
  in_parallel({[&] {
                 early = 1;
                 late = 1;
                 late = 2;
                 late = 3;
                 early = 0;
               },
               [&] { seen = early == 1 ? late.load() : -1; }});
  return std::to_string(seen);
}

std::string lock_in_opposite_orders() {
  std::mutex mutex;
  SpinLock spin_lock;
  const auto lock_both = [](auto& first, auto& second) {
    const std::scoped_lock outer(first);
    const std::scoped_lock inner(second);
  };
  in_parallel({[&] { lock_both(mutex, spin_lock); }, [&] { lock_both(spin_lock, mutex); }});
  return "finished";
}

std::string share_a_lock() {
  std::shared_mutex mutex;
  std::atomic<int> readers = 0;
  std::atomic<bool> overlapped = false;
  const auto read = [&] {
    const std::shared_lock held(mutex);
    if (++readers == 2) overlapped = true;
    --readers;
  };
  in_parallel({read, read, [&] {
                 const std::scoped_lock held(mutex);
                 require(readers == 0, "a writer beside a reader");
               }});
  return overlapped ? "together" : "apart";
}

std::string wait_without_a_pause() {
  std::atomic<bool> flag = false;
  in_parallel({[&] {
                 while (!flag) {
                 }
               },
               [] {}});
  return "finished";
}

std::string follow_a_null_pointer() {
  std::atomic<int> number = 1;
  std::atomic<std::atomic<int>*> pointer = &number;
  in_parallel({[&] { require(pointer == nullptr || *pointer == 1, "another number"); },
               [&] { pointer = nullptr; }});
  return "finished";
}

}  // namespace

std::vector<Scenario> checker_scenarios() {
  std::vector<Scenario> all{
      {"checker/lost-update", 1, {"1", "2"}, count_to_two<NoLock>},
      {"checker/mutex", 4, {"2"}, count_to_two<std::mutex>},
      {"checker/spin-lock", 4, {"2"}, count_to_two<SpinLock>},
      {"checker/shared-mutex", 2, {"together", "apart"}, share_a_lock},
      {"checker/late-conflict", 1, {"-1", "0", "1", "2", "3"}, find_a_late_conflict},
      {"checker/deadlock", 1, {"finished", kDeadlock}, lock_in_opposite_orders},
      {"checker/livelock", 0, {kLivelock}, wait_without_a_pause},
      {"checker/crash", 1, {"finished", "crash"}, follow_a_null_pointer},
  };
  for (unsigned bound = 0; bound <= 3; ++bound) {
    all.push_back(
        {"checker/bound-" + std::to_string(bound), bound, orders_with_at_most(bound), take_turns});
  }
  return all;
}

}  // namespace tactus::interleave
