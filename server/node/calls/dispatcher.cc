#include "server/node/calls/dispatcher.h"

#include "common/log.h"
#include "server/store/racy.h"

namespace tactus {

Dispatcher::~Dispatcher() {
  const Error unknown{ErrorCode::kUnknownOutcome,
                      "the node stopped before the call's epoch committed"};
  for (const auto& job : jobs_)
    job->stop({ErrorCode::kUnknownOutcome, "the node stopped while the job ran"});
  for (const Waiters& waiters : waiters_) {
    for (Call* call : waiters.calls) {
      reset_reply(*call);
      call->error = unknown;
      reply(*call);
    }
  }
  poll();
  refuse_queued("the node has stopped");
  poll();
}

void Dispatcher::submit(std::span<Call* const> calls) {
  const std::lock_guard lock(inbox_mutex_);
  inbox_.insert(inbox_.end(), calls.begin(), calls.end());
  has_mail_.store(true);
}

bool Dispatcher::poll() {
  now_ = clock_.now();
  polled_at_.store(now_, std::memory_order_relaxed);
  bool progressed = has_mail_.load();
  if (progressed) {
    const std::lock_guard lock(inbox_mutex_);
    queue_.insert(queue_.end(), inbox_.begin(), inbox_.end());
    inbox_.clear();
    has_mail_.store(false, std::memory_order_relaxed);
  }
  progressed |= send_replies();
  step_jobs();
  waits_for_room_ = !parked_.empty();
  return send_replies() || progressed;
}

// Other threads may change the list during a step, if they take the worker over.
void Dispatcher::step_jobs() {
  for (size_t place = 0; place < jobs_.size(); ++place) {
    JobRun* const job = jobs_[place].get();
    if (!job->step()) continue;
    reply(job->call());
    std::erase_if(jobs_, [job](const auto& each) { return each.get() == job; });
    divide_among_jobs();
    --place;
  }
}

size_t Dispatcher::backlog() const {
  if (outcomes_.holds_calls_back()) return 0;
  size_t calls = queue_.size();
  for (const auto& job : jobs_) calls += job->room();
  for (const Parked& parked : parked_)
    calls += parked.account->has_room() ? parked.calls.size() : 0;
  return calls;
}

Call* Dispatcher::next() {
  if (outcomes_.holds_calls_back()) [[unlikely]]
    return nullptr;
  for (size_t asked = 0; asked <= jobs_.size(); ++asked) {
    turn_ = turn_ >= jobs_.size() ? 0 : turn_ + 1;
    if (Call* const call = turn_ < jobs_.size() ? jobs_[turn_]->next() : next_queued()) return call;
  }
  return nullptr;
}

// Parked calls and the queue take turns, so that neither can starve the other.
Call* Dispatcher::next_queued() {
  if (!parked_.empty()) [[unlikely]] {
    parked_go_first_ = !parked_go_first_;
    if (Call* const call = parked_go_first_ ? next_parked() : nullptr) return call;
  }
  while (!queue_.empty()) {
    Call* const call = queue_.front();
    queue_.pop_front();
    if (queue_.size() >= 2) {  // Another core has written them.
      prefetch_bytes(queue_[1], sizeof(Call));
      prefetch_line(queue_[0]->args.data());
      prefetch_bytes(queue_[0]->procedure.data(), kCacheLineBytes);
    }
    if (call->replies == nullptr) return call;
    if (call->replies->has_room()) return charge_expected(call);
    park(*call);
  }
  return next_parked();
}

Call* Dispatcher::next_parked() {
  const auto ready =
      std::ranges::find_if(parked_, [](const Parked& each) { return each.account->has_room(); });
  if (ready == parked_.end()) return nullptr;
  Parked parked = std::move(*ready);
  parked_.erase(ready);
  Call* const call = parked.calls.front();
  parked.calls.pop_front();
  if (!parked.calls.empty()) parked_.push_back(std::move(parked));
  return charge_expected(call);
}

bool Dispatcher::keeps_large_result(Call& call) {
  if (call.replies == nullptr) return true;
  const size_t bytes = call.value.size() < kLargeResultBytes ? 0 : call.value.size();
  call.replies->expect(static_cast<uint32_t>(bytes));
  if (bytes > 2 * size_t{call.charged_bytes}) {
    charge(call, 0);
    if (!call.replies->has_room()) {
      std::string().swap(call.value);
      return false;
    }
  }
  charge_result(call);
  return true;
}

void Dispatcher::park(Call& call) {
  const auto parked = std::ranges::find(parked_, call.replies, &Parked::account);
  (parked != parked_.end() ? *parked : parked_.emplace_back(call.replies)).calls.push_back(&call);
  waits_for_room_ = true;
}

void Dispatcher::unpark_all() {
  for (const Parked& parked : parked_)
    queue_.insert(queue_.begin(), parked.calls.begin(), parked.calls.end());
  parked_.clear();
}

// The call will run again. If its result stayed charged, it could wait for its own memory.
void Dispatcher::put_back(Call& call) {
  if (call.charged_bytes != 0) {
    std::string().swap(call.value);
    call.error.reset();
    charge(call, 0);
  }
  queue_.push_front(&call);
}

void Dispatcher::start_job(Call& call) {
  if (call.charged_bytes != 0) charge(call, 0);  // The job's own calls need the room.
  jobs_.push_back(std::make_unique<JobRun>(call, *this));
  divide_among_jobs();
}

void Dispatcher::divide_among_jobs() {
  for (const auto& job : jobs_) job->share_with(jobs_.size());
}

void Dispatcher::await(Call& call, Epoch epoch) {
  Waiters& waiters = waiters_[raw(epoch) % waiters_.size()];
  const bool first = waiters.calls.empty();
  if (first) {
    waiters.epoch = epoch;
    waiters.since = now_;
  }
  TACTUS_CHECK(waiters.epoch == epoch);
  call.epoch = epoch;
  charge_result(call);
  waiters.calls.push_back(&call);
  if (first) publish_oldest_wait();
}

void Dispatcher::refuse(Call& call, std::string message) {
  reset_reply(call);
  call.refusal = Refusal::kWrongNode;
  call.error = Error{ErrorCode::kUnavailable, std::move(message)};
  call.epoch = committed_;
  call.settled = !call.identity.resent;
  reply(call);
}

void Dispatcher::release(Epoch committed) {
  committed_ = committed;
  for (Waiters& waiters : waiters_) {
    if (waiters.epoch > committed || waiters.calls.empty()) continue;
    telemetry_.note_epoch(clock_.now() - waiters.since);
    for (Call* call : waiters.calls) {
      if (call->own_snapshot == waiters.epoch) {
        put_back(*call);
      } else {
        replies_.push_back(call);  // await() has charged its result.
      }
    }
    waiters.calls.clear();
  }
  publish_oldest_wait();
}

void Dispatcher::publish_oldest_wait() {
  Instant oldest = kNever;
  for (const Waiters& waiters : waiters_) {
    if (!waiters.calls.empty()) oldest = std::min(oldest, waiters.since);
  }
  telemetry_.set_waiting_since(oldest);
}

void Dispatcher::forget_epochs_before(Epoch known) {
  for (Waiters& waiters : waiters_) {
    if (waiters.epoch >= known) continue;
    for (Call* call : std::exchange(waiters.calls, {})) {
      reset_reply(*call);
      call->error = Error{ErrorCode::kUnknownOutcome,
                          "the node was out of the cluster for too long to learn whether the call "
                          "committed"};
      call->epoch = committed_;
      reply(*call);
    }
  }
}

void Dispatcher::settle(std::shared_ptr<const ClusterView> view) {
  view_ = std::move(view);
  for (Waiters& waiters : waiters_) {
    if (!view_->is_aborted(waiters.epoch)) continue;
    for (Call* call : waiters.calls) put_back(*call);
    waiters.calls.clear();
  }
  release(view_->cut().last);
  unpark_all();
  for (Call* call : queue_) reset_reply(*call);
}

void Dispatcher::refuse_queued(std::string_view why) {
  unpark_all();
  for (Call* call : std::exchange(queue_, {})) refuse(*call, std::string(why));
}

const Dispatcher::Waiters* Dispatcher::waiters_of(Epoch epoch) const {
  const Waiters& waiters = waiters_[raw(epoch) % waiters_.size()];
  return waiters.epoch == epoch && !waiters.calls.empty() ? &waiters : nullptr;
}

bool Dispatcher::awaits_any() const {
  return std::any_of(waiters_.begin(), waiters_.end(),
                     [](const Waiters& waiters) { return !waiters.calls.empty(); });
}

bool Dispatcher::send_replies() {
  if (replies_.empty()) return false;
  telemetry_.note_replies(replies_, now_);
  // Each owner gets its calls together, so that they share one message.
  for (auto rest = replies_.begin(); rest != replies_.end();) {
    CallOwner* const owner = (*rest)->owner;
    const auto others = std::partition(rest, replies_.end(),
                                       [owner](const Call* call) { return call->owner == owner; });
    owner->on_replies({rest, others});
    rest = others;
  }
  replies_.clear();
  return true;
}

}  // namespace tactus
