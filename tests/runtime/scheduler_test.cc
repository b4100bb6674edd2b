#include "server/runtime/scheduler.h"

#include <gtest/gtest.h>

#include "tests/runtime/manual_clock.h"

namespace tactus {
namespace {

using namespace std::chrono_literals;

TEST(Scheduler, AFiberMayWaitInsideACatchBlock) {
  Scheduler scheduler(host_clock());
  std::vector<int> rethrown;
  for (const int number : {1, 2}) {
    scheduler.spawn([&, number] {
      try {
        try {
          throw number;
        } catch (int) {
          scheduler.yield();
          throw;
        }
      } catch (int caught) {
        rethrown.push_back(caught);
      }
    });
  }
  while (scheduler.run()) {
  }
  EXPECT_EQ(rethrown, (std::vector{1, 2}));
}

TEST(Scheduler, CancellingUnwindsWaitingFibersAndStartsNoOthers) {
  ManualClock clock;
  Scheduler scheduler(clock);
  const auto token = std::make_shared<int>();
  scheduler.spawn([&] {
    const std::vector held{token};
    scheduler.sleep(1h);
    FAIL() << "woke early";
  });
  scheduler.run();
  EXPECT_EQ(scheduler.due(), clock.time + 1h);
  EXPECT_EQ(token.use_count(), 2);
  scheduler.spawn([] { FAIL() << "started"; });
  scheduler.cancel();
  EXPECT_EQ(token.use_count(), 1);
}

TEST(Scheduler, ATimedWaitEndsAtItsTimeOrWhenResumedAndOnlyOnce) {
  ManualClock clock;
  Scheduler scheduler(clock);
  int waits = 0;
  Fiber& fiber = scheduler.spawn([&] {
    for (; waits < 2; ++waits) scheduler.suspend_until(clock.time + 1h);
    scheduler.suspend();
    FAIL() << "an old alarm woke it";
  });
  scheduler.run();
  clock.time += 1min;
  scheduler.resume(fiber);
  scheduler.run();
  EXPECT_EQ(scheduler.due(), clock.time + 1h);
  clock.time += 1h;
  scheduler.run();
  EXPECT_EQ(waits, 2);
  EXPECT_EQ(scheduler.due(), kNever);
  EXPECT_FALSE(scheduler.run());
}

TEST(Scheduler, AnObserverHearsOfTheNextBlockOnlyAndBeforeAnotherFiberRuns) {
  struct Observer final : BlockObserver {
    void before_blocking() override { events += "blocks "; }
    std::string events;
  } observer;
  Scheduler scheduler(host_clock());
  scheduler.spawn([&] {
    scheduler.observe_next_block(&observer);
    scheduler.yield();
    scheduler.yield();
  });
  scheduler.spawn([&] { observer.events += "other "; });
  while (scheduler.run()) {
  }
  EXPECT_EQ(observer.events, "blocks other ");
}

}  // namespace
}  // namespace tactus
