#include "server/node/worker.h"

#include "server/node/link/coordinator_link.h"
#include "server/node/view_worker.h"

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

Worker::Worker(NodeState& node, unsigned number)
    : DoorbellActor(node.world.clock),
      node_(node),
      number_(number),
      name_(fmt::format("worker-{}", number)),
      random_(node.world.seed + 1 + number),
      writer_(node.store, node.versions),
      dispatcher_(node.world.clock, number) {
  dispatcher_.guard_routines(node.disabled, node.settings.procedure_time_limit);
  handoff().set_worker(*this);
}

Worker::~Worker() = default;

bool Worker::poll() {
  try {
    return poll_in_state();
  } catch (const Cancelled&) {
    return true;  // This poll was detached with a plugin's code, and has outlived its view.
  }
}

bool Worker::poll_in_state() {
  polls_.store(polls() + 1, std::memory_order_relaxed);
  State state = state_.load();
  if (state == State::kStarting && state_.compare_exchange_strong(state, State::kRunning)) {
    state = State::kRunning;
    running_ = true;
    dispatcher_.forget_epochs_before(node_.cuts_known_from);
    dispatcher_.settle(next_view_);
    before_this_view_ = counters();
    view_worker_ = std::make_unique<ViewWorker>(ViewWorker::Parts{
        node_, number_, next_view_, *next_endpoint_, writer_, dispatcher_, random_});
    handoff().begin_view(&view_worker_->scheduler());
  }
  if (state == State::kRunning) {
    const bool progressed = view_worker_->poll();
    if (progressed) publish_counters();
    return progressed;
  }
  if (state != State::kParking) return poll_parked();
  // The first call lets go of the fibers that are detached. Others may be detached as they unwind.
  handoff().begin_view(&view_worker_->scheduler());
  view_worker_->cancel();
  handoff().begin_view(nullptr);
  dispatcher_.release(node_.gate.committed());
  running_ = false;
  holds_calls_until_ = node_.world.clock.now() + node_.settings.failure_timeout;
  state_.store(State::kParked);
  node_.world.link.wake();
  return true;
}

bool Worker::poll_parked() {
  const bool progressed = dispatcher_.poll();
  if (node_.world.clock.now() < holds_calls_until_) return progressed;
  holds_calls_until_ = Instant{};
  dispatcher_.refuse_queued(fmt::format("node {} is not serving", raw(node_.self.id)));
  return dispatcher_.poll() || progressed;
}

Instant Worker::due() const {
  if (running_) return view_worker_->due();
  return holds_calls_until_ == Instant{} ? kNever : holds_calls_until_;
}

void Worker::sleep() {
  if (!running_) return sleep_on(-1);
  Endpoint& endpoint = view_worker_->endpoint();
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
  NodeCounters total = view_worker_->counters();
  const VerbCounts verbs = view_worker_->endpoint().verbs();
  total.verb_reads = verbs.reads;
  total.verb_cases = verbs.cases;
  total.verb_sends = verbs.sends;
  total.verb_fences = verbs.fences;
  total.doorbells = verbs.doorbells;
  total += before_this_view_;
  const std::lock_guard lock(counters_lock_);
  counters_ = total;
}

void Worker::start(std::shared_ptr<const ClusterView> view, Endpoint& endpoint) {
  next_view_ = std::move(view);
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

void Worker::end_view() { view_worker_.reset(); }

}  // namespace tactus
