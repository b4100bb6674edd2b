// The dispatcher's thread: replies, broken streams, changes of primary, and deadlines.
#include <pthread.h>

#include <algorithm>

#include "client/dispatch/dispatcher.h"
#include "common/log.h"

namespace tactus {
namespace {

using namespace std::chrono_literals;
using State = PendingCall::State;
using Verdict = PendingCall::Verdict;

// A call that has waited this long makes the client ask whether its node has failed.
constexpr Duration kSlowCall = 100ms;
constexpr Duration kShortestSweepGap = 1ms;
constexpr Duration kReopenPause = 10ms;

std::string node_name(uint32_t node, std::string_view address) {
  return fmt::format("node {} at {}", node, address);
}

Reply to_reply(const wire::Reply& reply, const wire::CallHeader& call) {
  if (reply.error) {
    return {Error{*reply.error, std::string(reply.message)}, reply.epoch, reply.conflicts};
  }
  if (call.kind == wire::CallKind::kOpenSnapshot) return {std::to_string(*call.home), reply.epoch};
  return {std::string(reply.value), reply.epoch, reply.conflicts};
}

}  // namespace

void CallDispatcher::run() {
  pthread_setname_np(pthread_self(), "tactus-client");
  Lock lock(mutex_);
  while (!stopping_) {
    std::optional<Duration> timeout;
    if (next_sweep_ != kNever) timeout = next_sweep_ - host_clock().now();
    if (!finished_.empty()) timeout = 0ns;
    lock.unlock();
    const std::optional<StreamEvent> event = streams_->wait(timeout);
    lock.lock();

    const Instant now = host_clock().now();
    if (event) handle(*event, now);
    if (fresh_status_) on_status(*std::exchange(fresh_status_, std::nullopt), now);
    if (now >= next_sweep_) sweep(now);
    run_callbacks(lock);
    open_links(now);
    for (auto& [node, link] : links_) {
      if (link.writable && !link.queue.empty()) flush(lock, link, host_clock().now());
    }
  }
  fail_all("the client was destroyed");
  while (!finished_.empty()) run_callbacks(lock);
}

void CallDispatcher::run_callbacks(Lock& lock) {
  if (finished_.empty()) return;
  reporting_.swap(finished_);
  callbacks_running_ = true;
  lock.unlock();
  for (auto& [done, reply] : reporting_) done(reply);
  reporting_.clear();
  lock.lock();
  callbacks_running_ = false;
  progress_.notify_all();
}

void CallDispatcher::open_links(Instant now) {
  for (auto& [id, link] : links_) {
    if (link.stream != nullptr || link.queue.empty()) continue;
    const NodeStatus* const node = map_.node(id);
    if (node == nullptr || node->state == "down") {
      close_link(id, "it is down", now);
    } else if (now < link.reopen_at) {
      sweep_by(link.reopen_at);
    } else {
      link.address = node->address;
      link.pid = node->pid;
      link.stream = streams_->open(link.address);
    }
  }
}

void CallDispatcher::handle(const StreamEvent& event, Instant now) {
  const auto found = std::ranges::find_if(
      links_, [&](const auto& entry) { return entry.second.stream == event.stream; });
  if (found == links_.end()) return;  // Of a stream that was given up.
  auto& [node, link] = *found;
  if (event.kind == StreamEvent::Kind::kClosed) return close_link(node, event.bytes, now);
  if (event.kind != StreamEvent::Kind::kReceived) {
    link.writable = true;
    return;
  }
  bool sound = wire::split_batch(event.bytes, CallTable::kCapacity, encoded_replies_);
  for (const std::string_view encoded : encoded_replies_) {
    wire::Reply reply;
    sound = sound && wire::decode_reply(encoded, reply);
    if (sound) on_reply(reply, now);
  }
  if (!sound) close_link(node, "its replies are malformed", now);
}

void CallDispatcher::on_reply(const wire::Reply& reply, Instant now) {
  PendingCall* const call = calls_.find(reply.id, State::kSent);
  if (call == nullptr) return;
  map_.note_committed(reply.epoch);
  const Verdict verdict = call->judge(reply);
  if (verdict == Verdict::kReport) return finish(*call, to_reply(reply, call->header));

  std::string problem = fmt::format("node {} said: {}", call->node, reply.message);
  if (verdict == Verdict::kGiveUp) return finish(*call, call->failure(problem));
  if (verdict == Verdict::kSendAsNew) calls_.identify(*call);
  retry_later(*call, std::move(problem), now);
}

void CallDispatcher::retry_later(PendingCall& call, std::string problem, Instant now) {
  call.state = State::kParked;
  call.problem = std::move(problem);
  call.back_off(now);
  sweep_by(std::min(call.retry_at, now + kShortestSweepGap));
}

void CallDispatcher::lose_copy(PendingCall& call, std::string problem, Instant now) {
  if (call.state == State::kSent && !call.lose_copy()) return finish(call, call.failure(problem));
  retry_later(call, std::move(problem), now);
}

void CallDispatcher::close_link(uint32_t node, std::string_view reason, Instant now) {
  Link& link = links_[node];
  if (link.stream != nullptr) std::exchange(link.stream, nullptr)->cancel();
  link.writable = false;
  link.reopen_at = now + kReopenPause;
  link.queue.clear();
  const std::string problem = fmt::format("lost {}: {}", node_name(node, link.address), reason);
  for (size_t i = 0; i < calls_.places(); ++i) {
    PendingCall& call = calls_.at(i);
    if (call.state >= State::kQueued && call.node == node) lose_copy(call, problem, now);
  }
}

void CallDispatcher::fail_all(std::string_view cause) {
  for (size_t i = 0; i < calls_.places(); ++i) {
    if (PendingCall& call = calls_.at(i); call.state != State::kFree)
      finish(call, call.failure(cause));
  }
  for (auto& [node, link] : links_) close_link(node, cause, host_clock().now());
}

void CallDispatcher::deny_parked(const Error& denial) {
  for (size_t i = 0; i < calls_.places(); ++i) {
    PendingCall& call = calls_.at(i);
    if (call.state != State::kParked) continue;
    finish(call, call.may_have_run ? call.failure(denial.message) : denial);
  }
}

void CallDispatcher::on_status(Result<ClusterStatus> status, Instant now) {
  if (!status.ok()) {
    coordinator_problem_ = status.error().message;
    if (status.error().code == ErrorCode::kPermissionDenied) deny_parked(status.error());
    return;
  }
  if (map_.is_foreign(*status)) fail_all("another cluster has taken this one's address");
  if (!map_.update(std::move(status).value())) {
    coordinator_problem_ = "no coordinator leads the cluster";
    return;
  }
  coordinator_problem_.clear();
  // A node that is paused or cut off leaves its streams open, and silent.
  for (auto& [id, link] : links_) {
    const NodeStatus* const node = map_.node(id);
    const bool gone = node == nullptr || node->state == "down" || node->address != link.address ||
                      node->pid != link.pid;
    if (gone && link.stream != nullptr) close_link(id, "the coordinator reports it gone", now);
  }
  for (size_t i = 0; i < calls_.places(); ++i) {
    PendingCall& call = calls_.at(i);
    if (call.state == State::kParked && call.chosen_node != 0 && call.failed_tries > 1) {
      const NodeStatus* const node = map_.node(call.chosen_node);
      if (node == nullptr || node->state == "down") {
        finish(call, call.failure(fmt::format("node {} is down", call.chosen_node)));
      }
    }
    if (call.state == State::kFree || call.node == 0 || call.chosen_node != 0 ||
        call.node == map_.primary_of(*call.header.home)) {
      continue;
    }
    if (call.state == State::kSent && call.delivery == Delivery::kAtMostOnce) continue;
    call.failed_tries = 0;
    lose_copy(call, fmt::format("node {} is no longer its primary", call.node), now);
    call.node = 0;
  }
  sweep_by(now);
}

// Ends the calls that are due, routes those that are parked, and fetches what they wait for.
void CallDispatcher::sweep(Instant now) {
  Instant next = kNever;
  bool wants_status = false;
  bool wants_catalogue = now >= catalogue_expiry_;
  for (size_t i = 0; i < calls_.places(); ++i) {
    PendingCall& call = calls_.at(i);
    if (call.state == State::kFree) continue;
    if (now >= call.deadline) {
      const auto waited = (call.deadline - call.started) / 1ms;
      finish(call, call.failure(fmt::format("after {} ms, {}", waited, why_waiting(call))));
      wants_status = true;
      continue;
    }
    if (map_.partitions() > 0 && call.header.home >= map_.partitions()) {
      finish(call, Error{ErrorCode::kInvalidArgument,
                         fmt::format("there is no partition {}: they are numbered from 0 to {}",
                                     *call.header.home, map_.partitions() - 1)});
      continue;
    }
    wants_status = wants_status || call.state == State::kParked || now - call.started >= kSlowCall;
    if (call.state == State::kParked && now >= call.retry_at) route(call);
    if (call.state == State::kParked && now < call.retry_at) next = std::min(next, call.retry_at);
    wants_catalogue = wants_catalogue || call.home_row != nullptr;
    next = std::min({next, call.deadline, now + kSlowCall});
  }
  for (auto& [node, link] : links_) {
    std::erase_if(link.queue, [&](uint64_t id) { return !calls_.find(id, State::kQueued); });
  }
  next_sweep_ = std::max(next, now + kShortestSweepGap);
  if (wants_status) watcher_->refresh();
  if (wants_catalogue && map_.status().serving) fetch_catalogue(now);
}

void CallDispatcher::fetch_catalogue(Instant now) {
  if (catalogue_fetches_ended_ != catalogue_fetches_begun_) return;
  ++catalogue_fetches_begun_;
  catalogue_expiry_ = now + kCatalogueLife;
  const auto install = [this](Reply& reply) {
    const Result<wire::TableList> list = decode_result<wire::TableList>(wire::kListTables, reply);
    const Lock lock(mutex_);
    if (list.ok()) {
      map_.forget_tables();
      for (const wire::TableDefinition& table : list->tables)
        map_.note_table(table.name, table.options);
    }
    ++catalogue_fetches_ended_;
    sweep_by(host_clock().now());
  };
  const CallOptions options{.delivery = Delivery::kReadOnly};
  route(enter({.procedure = wire::kListTables, .options = options}, install, now,
              now + kCatalogueLife));
}

std::string CallDispatcher::why_waiting(const PendingCall& call) const {
  if (call.state == State::kSent) {
    return node_name(call.node, links_.at(call.node).address) + " has not answered";
  }
  if (!coordinator_problem_.empty()) return coordinator_problem_;
  if (!map_.status().serving) return "the cluster is not serving: " + map_.status().problem;
  if (!call.problem.empty()) return call.problem;
  if (call.state == State::kQueued) {
    return node_name(call.node, links_.at(call.node).address) + " is taking no calls";
  }
  if (call.home_row != nullptr) return "the list of tables has not arrived";
  return "its partition has no primary";
}

}  // namespace tactus
