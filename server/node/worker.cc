#include "server/node/worker.h"

#include "server/control/coordinator_link.h"
#include "server/node/session.h"

namespace tactus {

NodeCounters& operator+=(NodeCounters& total, const NodeCounters& more) {
  total.commits += more.commits;
  total.conflicts += more.conflicts;
  total.epochs += more.epochs;
  total.messages += more.messages;
  total.remote_ops += more.remote_ops;
  total.round_trips += more.round_trips;
  total.verb_reads += more.verb_reads;
  total.verb_cases += more.verb_cases;
  total.verb_sends += more.verb_sends;
  total.verb_fences += more.verb_fences;
  total.doorbells += more.doorbells;
  return total;
}

Worker::Worker(Core& core, unsigned number)
    : BellActor(core.world.clock),
      core_(core),
      number_(number),
      name_(fmt::format("worker-{}", number)),
      random_(core.world.seed + 1 + number),
      writer_(core.store, core.history),
      dispatcher_(core.world.clock, number) {}

Worker::~Worker() = default;

bool Worker::poll() {
  State state = state_.load();
  if (state == State::kStarting && state_.compare_exchange_strong(state, State::kRunning)) {
    state = State::kRunning;
    running_ = true;
    dispatcher_.settle(next_layout_);
    before_session_ = counters();
    session_ = std::make_unique<Session>(Session::Parts{
        core_, number_, next_layout_, *next_endpoint_, writer_, dispatcher_, random_});
  }
  if (state == State::kRunning) {
    const bool progressed = session_->poll();
    if (progressed) publish_counters();
    return progressed;
  }
  if (state != State::kParking) return poll_parked();
  session_->cancel();
  dispatcher_.release(core_.gate.committed());
  running_ = false;
  holds_calls_until_ = core_.world.clock.now() + core_.settings.failure_timeout;
  state_.store(State::kParked);
  core_.world.link.wake();
  return true;
}

bool Worker::poll_parked() {
  const bool progressed = dispatcher_.poll();
  if (core_.world.clock.now() < holds_calls_until_) return progressed;
  holds_calls_until_ = Instant{};
  dispatcher_.refuse_queued(fmt::format("node {} is not serving", raw(core_.self.id)));
  return dispatcher_.poll() || progressed;
}

Instant Worker::due() const {
  if (running_) return session_->due();
  return holds_calls_until_ == Instant{} ? kNever : holds_calls_until_;
}

void Worker::sleep() {
  if (!running_) return sleep_on(-1);
  Endpoint& endpoint = session_->endpoint();
  if (endpoint.arm()) sleep_on(endpoint.wait_fd());
}

void Worker::submit(std::span<Call* const> calls) {
  dispatcher_.submit(calls);
  wake();
}

NodeCounters Worker::counters() const {
  const std::lock_guard lock(counters_lock_);
  return counters_;
}

void Worker::publish_counters() {
  NodeCounters total = session_->counters();
  const VerbCounts verbs = session_->endpoint().verbs();
  total.verb_reads = verbs.reads;
  total.verb_cases = verbs.cases;
  total.verb_sends = verbs.sends;
  total.verb_fences = verbs.fences;
  total.doorbells = verbs.doorbells;
  total += before_session_;
  const std::lock_guard lock(counters_lock_);
  counters_ = total;
}

void Worker::start(std::shared_ptr<const Layout> layout, Endpoint& endpoint) {
  next_layout_ = std::move(layout);
  next_endpoint_ = &endpoint;
  state_.store(State::kStarting);
  wake();
}

void Worker::park() {
  State state = State::kStarting;
  if (state_.compare_exchange_strong(state, State::kParked) || state != State::kRunning) return;
  state_.store(State::kParking);
  wake();
}

void Worker::end_session() { session_.reset(); }

}  // namespace tactus
