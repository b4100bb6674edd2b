#include "tests/interleave/machine.h"

#include <algorithm>
#include <array>
#include <boost/context/detail/fcontext.hpp>
#include <csignal>
#include <cstring>

#include "common/log.h"
#include "tests/interleave/memory.h"

namespace tactus::interleave {
namespace {

using boost::context::detail::fcontext_t;
using boost::context::detail::jump_fcontext;
using boost::context::detail::make_fcontext;
using boost::context::detail::transfer_t;

constexpr size_t kStackBytes = size_t{1} << 20;

struct Observation {
  Step step;
  uint64_t value = 0;
};

struct Thread {
  fcontext_t context = nullptr;
  std::optional<Step> next_step;
  // What it has read since it last spun. While all of that stands, another round would do the same.
  std::vector<Observation> observed;
};

using Stack = std::array<char, kStackBytes>;

std::array<Stack, kMaxThreads> thread_stacks;
Stack signal_stack;

const Scenario* running_scenario = nullptr;
const std::vector<std::function<void()>>* thread_bodies = nullptr;
std::array<Thread, kMaxThreads> threads;
Thread* running_thread = nullptr;
fcontext_t body_context = nullptr;     // Inside in_parallel().
fcontext_t checker_context = nullptr;  // Null while the checker itself runs.
std::optional<std::string> last_outcome;

// Returns the fiber's context, once it has called leave().
fcontext_t enter(fcontext_t fiber) {
  memory::use_for_new(true);
  const fcontext_t left = jump_fcontext(fiber, nullptr).fctx;
  memory::use_for_new(false);
  checker_context = nullptr;
  return left;
}

void leave() { checker_context = jump_fcontext(checker_context, nullptr).fctx; }

[[noreturn]] void end_with(std::string_view outcome) {
  memory::use_for_new(false);
  last_outcome = outcome;
  leave();
  std::abort();
}

void run_body(transfer_t from) noexcept {
  checker_context = from.fctx;
  end_with(running_scenario->body());
}

void run_thread(transfer_t from) noexcept {
  checker_context = from.fctx;
  (*thread_bodies)[running_thread - threads.data()]();
  leave();
}

void resume(Thread& thread) {
  thread.next_step.reset();
  running_thread = &thread;
  thread.context = enter(thread.context);
  running_thread = nullptr;
}

// A crash, which includes a failed TACTUS_CHECK, is an outcome, so that its schedule is printed.
void on_signal(int number, siginfo_t* info, void* /*context*/) {
  if (number == SIGSEGV && memory::save_page(info->si_addr)) return;
  if (checker_context != nullptr) end_with(number == SIGABRT ? "abort" : "crash");
  std::signal(number, SIG_DFL);
  std::raise(number);
}

void catch_signals() {
  const stack_t stack{.ss_sp = signal_stack.data(), .ss_size = signal_stack.size()};
  TACTUS_CHECK(sigaltstack(&stack, nullptr) == 0);
  struct sigaction action{};
  action.sa_sigaction = on_signal;
  action.sa_flags = SA_SIGINFO | SA_ONSTACK | SA_NODEFER;
  for (const int number : {SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGABRT}) {
    TACTUS_CHECK(sigaction(number, &action, nullptr) == 0);
  }
}

}  // namespace

uint64_t Step::value() const {
  switch (size) {
    case 1:
      return *static_cast<const volatile uint8_t*>(address);
    case 2:
      return *static_cast<const volatile uint16_t*>(address);
    case 4:
      return *static_cast<const volatile uint32_t*>(address);
    case 8:
      return *static_cast<const volatile uint64_t*>(address);
    default:
      return 0;
  }
}

void await_turn(const Step& step) {
  if (running_thread == nullptr) return;
  step.value();  // A wild address crashes here, in the thread, and not in the checker.
  running_thread->next_step = step;
  leave();
}

void in_parallel(const std::vector<std::function<void()>>& bodies) {
  TACTUS_CHECK(thread_bodies == nullptr && bodies.size() <= kMaxThreads);
  thread_bodies = &bodies;
  leave();
}

void require(bool condition, const char* otherwise) {
  if (!condition) end_with(otherwise);
}

size_t machine::set_up(const Scenario& scenario) {
  catch_signals();
  running_scenario = &scenario;
  char* const stack = static_cast<char*>(memory::allocate(kStackBytes, alignof(std::max_align_t)));
  body_context = enter(make_fcontext(stack + kStackBytes, kStackBytes, run_body));
  if (last_outcome) return 0;
  memory::mark();
  return thread_bodies->size();
}

void machine::restart() {
  memory::rewind();
  last_outcome.reset();
  for (size_t i = 0; i < thread_bodies->size() && !last_outcome; ++i) {
    threads[i].context = make_fcontext(thread_stacks[i].end(), kStackBytes, run_thread);
    threads[i].observed.clear();
    resume(threads[i]);
  }
}

const Step* machine::next_step(size_t thread) {
  const std::optional<Step>& step = threads[thread].next_step;
  return step ? &*step : nullptr;
}

bool machine::can_run(size_t thread) {
  const Step* const step = next_step(thread);
  if (step == nullptr) return false;
  if (step->kind == Step::Kind::kLock) return (step->value() & step->blocking_bits) == 0;
  return step->kind != Step::Kind::kSpin ||
         std::ranges::any_of(threads[thread].observed,
                             [](const Observation& old) { return old.step.value() != old.value; });
}

void machine::take_step(size_t number) {
  Thread& thread = threads[number];
  const Step& step = *thread.next_step;
  if (step.kind == Step::Kind::kSpin) thread.observed.clear();
  if (step.kind == Step::Kind::kLoad || step.kind == Step::Kind::kUpdate) {
    thread.observed.push_back({step, step.value()});
  }
  resume(thread);
}

void machine::finish() { enter(body_context); }

const std::optional<std::string>& machine::outcome() { return last_outcome; }

}  // namespace tactus::interleave
