#include "server/node/dispatcher.h"

#include "common/log.h"
#include "common/routing.h"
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
  bool progressed = has_mail_.load();
  if (progressed) {
    const std::lock_guard lock(inbox_mutex_);
    queue_.insert(queue_.end(), inbox_.begin(), inbox_.end());
    inbox_.clear();
    has_mail_.store(false, std::memory_order_relaxed);
  }
  progressed |= send_replies();
  std::erase_if(jobs_, [this](const auto& job) {
    if (!job->finish_if_done()) return false;
    reply(job->call());
    return true;
  });
  return send_replies() || progressed;
}

size_t Dispatcher::backlog() const {
  size_t calls = queue_.size();
  for (const auto& job : jobs_) calls += job->room();
  return calls;
}

Call* Dispatcher::next() {
  for (size_t asked = 0; asked <= jobs_.size(); ++asked) {
    turn_ = turn_ >= jobs_.size() ? 0 : turn_ + 1;
    if (turn_ < jobs_.size()) {
      if (Call* const call = jobs_[turn_]->next()) return call;
    } else if (!queue_.empty()) {
      Call* const call = queue_.front();
      queue_.pop_front();
      if (queue_.size() >= 2) {  // Another core has written them.
        prefetch_bytes(queue_[1], sizeof(Call));
        prefetch_line(queue_[0]->args.data());
        prefetch_bytes(queue_[0]->procedure.data(), kCacheLineBytes);
      }
      return call;
    }
  }
  return nullptr;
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
        reply(*call);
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

void Dispatcher::settle(std::shared_ptr<const Layout> layout) {
  layout_ = std::move(layout);
  for (Waiters& waiters : waiters_) {
    if (!layout_->is_aborted(waiters.epoch)) continue;
    for (Call* call : waiters.calls) put_back(*call);
    waiters.calls.clear();
  }
  release(layout_->cut().last);
  for (Call* call : queue_) reset_reply(*call);
}

void Dispatcher::refuse_queued(std::string_view why) {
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

bool Dispatcher::owns(const TableOptions& table, std::string_view key) const {
  const Placement& placement =
      (*layout_)[partition_of(table, key, hash_key(key), layout_->partition_count())];
  return placement.role == Role::kPrimary && placement.worker == worker_;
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
