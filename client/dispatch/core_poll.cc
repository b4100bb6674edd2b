// A call's way back: replies, broken streams, changes of primary, and deadlines.
#include <algorithm>

#include "client/dispatch/core.h"
#include "common/log.h"

namespace tactus {
namespace {

using namespace std::chrono_literals;
using State = PendingCall::State;
using Verdict = PendingCall::Verdict;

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

void DispatchCore::poll(const std::optional<StreamEvent>& event) {
  const Instant now = clock_.now();
  if (event) handle(*event, now);
  if (fresh_status_) on_status(*std::exchange(fresh_status_, std::nullopt), now);
  if (now >= next_sweep_) sweep(now);
  run_callbacks();
  open_links(now);
  for (auto& [node, link] : links_) {
    if (link.writable && !link.queue.empty()) flush(link);
  }
}

void DispatchCore::shut_down(std::string_view cause) {
  fail_all(cause);
  while (!finished_.empty()) run_callbacks();
}

void DispatchCore::run_callbacks() {
  if (finished_.empty()) return;
  reporting_.swap(finished_);
  callbacks_running_ = true;
  host_.run_callbacks(reporting_);
  callbacks_running_ = false;
  if (fresh_catalogue_) install_catalogue(*std::exchange(fresh_catalogue_, std::nullopt));
}

void DispatchCore::open_links(Instant now) {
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
      link.stream = host_.open(link.address);
      watch(link, now);
    }
  }
}

void DispatchCore::handle(const StreamEvent& event, Instant now) {
  const auto found = std::ranges::find_if(
      links_, [&](const auto& entry) { return entry.second.stream == event.stream; });
  if (found == links_.end()) return handle_spare(event);  // Or it is of a stream that was given up.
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

void DispatchCore::on_reply(const wire::Reply& reply, Instant now) {
  PendingCall* const call = calls_.find(reply.id, State::kSent);
  if (call == nullptr) return;
  --call->unanswered_copies;
  map_.note_committed(reply.epoch);
  const Verdict verdict = call->judge(reply);
  if (verdict == Verdict::kReport) return finish(*call, to_reply(reply, call->header));

  std::string problem = fmt::format("node {} said: {}", call->node, reply.message);
  if (verdict == Verdict::kGiveUp) return finish(*call, call->failure(problem));
  if (verdict == Verdict::kSendAsNew) {
    reach(chaos_, "client.sends_as_new_call");
    calls_.identify(*call);
  }
  retry_later(*call, std::move(problem), now);
}

void DispatchCore::retry_later(PendingCall& call, std::string problem, Instant now) {
  call.state = State::kParked;
  call.problem = std::move(problem);
  call.back_off(now, limits_.first_back_off);
  sweep_by(std::min(call.retry_at, now + limits_.sweep_gap));
}

void DispatchCore::lose_copy(PendingCall& call, std::string problem, Instant now) {
  if (call.state == State::kSent && !call.lose_copy()) return finish(call, call.failure(problem));
  retry_later(call, std::move(problem), now);
}

void DispatchCore::close_link(uint32_t node, std::string_view reason, Instant now) {
  Link& link = links_[node];
  if (link.stream != nullptr) std::exchange(link.stream, nullptr)->cancel();
  close_spare(link);
  link.silence = {};
  link.writable = false;
  link.reopen_at = now + limits_.reopen_pause;
  link.queue.clear();
  const std::string problem = fmt::format("lost {}: {}", node_name(node, link.address), reason);
  for (size_t i = 0; i < calls_.places(); ++i) {
    PendingCall& call = calls_.at(i);
    if (call.state >= State::kQueued && call.node == node) lose_copy(call, problem, now);
  }
}

void DispatchCore::fail_all(std::string_view cause) {
  for (size_t i = 0; i < calls_.places(); ++i) {
    if (PendingCall& call = calls_.at(i); call.state != State::kFree)
      finish(call, call.failure(cause));
  }
  for (auto& [node, link] : links_) close_link(node, cause, clock_.now());
}

void DispatchCore::deny_parked(const Error& denial) {
  for (size_t i = 0; i < calls_.places(); ++i) {
    PendingCall& call = calls_.at(i);
    if (call.state != State::kParked) continue;
    finish(call, call.may_have_run ? call.failure(denial.message) : denial);
  }
}

void DispatchCore::on_status(Result<ClusterStatus> status, Instant now) {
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
    if (call.state == State::kSent) reach(chaos_, "client.leaves_deposed_primary");
    call.failed_tries = 0;
    lose_copy(call, fmt::format("node {} is no longer its primary", call.node), now);
    call.node = 0;
  }
  sweep_by(now);
}

// Ends the calls that are due, routes those that are parked, and fetches what they wait for.
void DispatchCore::sweep(Instant now) {
  Instant next = kNever;
  for (auto& [node, link] : links_) {
    if (now >= link.next_look) look_at(node, link, now);
  }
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
    wants_status =
        wants_status || call.state == State::kParked || now - call.started >= limits_.slow_call;
    if (call.state == State::kParked && now >= call.retry_at) route(call);
    if (call.state == State::kParked && now < call.retry_at) next = std::min(next, call.retry_at);
    wants_catalogue = wants_catalogue || call.home_row != nullptr;
    next = std::min({next, call.deadline, now + limits_.slow_call});
  }
  for (auto& [node, link] : links_) {
    std::erase_if(link.queue, [&](uint64_t id) { return !calls_.find(id, State::kQueued); });
    next = std::min(next, link.next_look);
  }
  next_sweep_ = std::max(next, now + limits_.sweep_gap);
  if (wants_status) host_.refresh_status();
  if (wants_catalogue && map_.status().serving) fetch_catalogue(now);
}

void DispatchCore::fetch_catalogue(Instant now) {
  if (catalogue_fetches_ended_ != catalogue_fetches_begun_) return;
  ++catalogue_fetches_begun_;
  catalogue_expiry_ = now + limits_.catalogue_life;
  const CallOptions options{.delivery = Delivery::kReadOnly};
  route(enter(
      {.procedure = wire::kListTables, .options = options},
      [this](Reply& reply) { fresh_catalogue_ = std::move(reply); }, now, catalogue_expiry_));
}

void DispatchCore::install_catalogue(const Reply& reply) {
  const Result<wire::TableList> list = decode_result<wire::TableList>(wire::kListTables, reply);
  if (list.ok()) {
    map_.forget_tables();
    for (const wire::TableDefinition& table : list->tables)
      map_.note_table(table.name, table.options);
  }
  ++catalogue_fetches_ended_;
  sweep_by(clock_.now());
}

std::string DispatchCore::why_waiting(const PendingCall& call) const {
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
