#include <gtest/gtest.h>

#include "server/node/calls/call_timer.h"
#include "tests/runtime/manual_clock.h"

namespace tactus {
namespace {

using namespace std::chrono_literals;

class ProcedureTime : public testing::Test {
 protected:
  Duration cpu_time_of(const Routine& routine) {
    return telemetry_.measures().procedures[&routine].cpu_time;
  }

  void run_fibers() {
    while (scheduler_.run()) {
    }
  }

  ManualClock clock_;
  Scheduler scheduler_{clock_};
  Telemetry telemetry_;
  const Routine first_{.name = "first", .number = 0};
  const Routine second_{.name = "second", .number = 7};
};

TEST_F(ProcedureTime, AFiberIsNotChargedForWhatOthersDoWhileItWaits) {
  for (const Routine* const routine : {&first_, &second_}) {
    scheduler_.spawn([this, routine] {
      const CallTimer timer(telemetry_, routine, scheduler_, clock_);
      for (int turn = 0; turn < 3; ++turn) {
        clock_.time += routine == &first_ ? 1ms : 500ms;
        scheduler_.yield();
      }
    });
  }
  run_fibers();
  EXPECT_EQ(cpu_time_of(first_), 3ms);
  EXPECT_EQ(cpu_time_of(second_), 1500ms);
}

TEST_F(ProcedureTime, ABusyProcedureIsSampledAndARareOneIsNot) {
  constexpr int kCalls = 400'000;
  scheduler_.spawn([this] {
    for (int call = 0; call < kCalls; ++call) {
      {
        const CallTimer timer(telemetry_, &first_, scheduler_, clock_);
        clock_.time += call % 4 == 0 ? 5us : 1us;
      }
      if (call % 10'000 != 0) continue;
      scheduler_.yield();
      const CallTimer timer(telemetry_, &second_, scheduler_, clock_);
      clock_.time += call == 70'000 ? 2000ms : 1ms;
    }
  });
  run_fibers();
  EXPECT_NEAR(static_cast<double>(cpu_time_of(first_) / 1us), 2.0 * kCalls, 0.02 * kCalls);
  EXPECT_EQ(cpu_time_of(second_), 2s + 39ms);

  CallSampler sampler;
  int measured = 0;
  for (int call = 0; call < kCalls; ++call) measured += sampler.weight(0, Instant(1s)) != 0 ? 1 : 0;
  EXPECT_LT(measured, kCalls / 100);
}

TEST(SlowCalls, TheLogIsLimitedForEachProcedureAndSaysWhatItLeftOut) {
  const Routine routine{.name = "busy"};
  const Call busy{.procedure = "busy", .routine = &routine};
  const Call unknown{.procedure = "line\nbreak"};
  SlowCallLog log;
  testing::internal::CaptureStderr();
  for (int call = 0; call < 1000; ++call) log.note(busy, 2s, Instant(5s));
  log.note(unknown, 3s, Instant(5s));
  log.note(busy, 2s, Instant(6s));
  const std::string text = testing::internal::GetCapturedStderr();
  EXPECT_EQ(std::ranges::count(text, '\n'), 3) << text;
  EXPECT_NE(text.find("took 3000 ms"), std::string::npos);
  EXPECT_NE(text.find("999 more since its last line"), std::string::npos);
}

}  // namespace
}  // namespace tactus
