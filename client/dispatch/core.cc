// A call's way out: routing it and writing it.
#include "client/dispatch/core.h"

#include <algorithm>

namespace tactus {
namespace {

using namespace std::chrono_literals;
using State = PendingCall::State;

bool is_release(wire::CallKind kind) {
  return kind == wire::CallKind::kReleaseSnapshot || kind == wire::CallKind::kReleaseOutcomes;
}

}  // namespace

DispatchCore::Limits DispatchCore::limits_under(Chaos* chaos) {
  return {.batch_calls = shrinkable(chaos, "client.batch_calls", wire::kMaxBatchCalls),
          .first_back_off = shrinkable(chaos, "client.first_back_off", 500us),
          .slow_call = shrinkable(chaos, "client.slow_call", 100ms),
          .sweep_gap = shrinkable(chaos, "client.sweep_gap", 1ms),
          .reopen_pause = shrinkable(chaos, "client.reopen_pause", 10ms),
          .look_period = shrinkable(chaos, "client.look_period", 250ms),
          .catalogue_life = shrinkable(chaos, "client.catalogue_life", 10s)};
}

DispatchCore::DispatchCore(DispatchHost& host, const Clock& clock, uint64_t client_id, Chaos* chaos)
    : host_(host),
      clock_(clock),
      chaos_(chaos),
      limits_(limits_under(chaos)),
      calls_(client_id),
      catalogue_expiry_(clock.now() + limits_.catalogue_life) {}

void DispatchCore::submit(const Request& request, ReplyCallback done, Instant now, Instant deadline,
                          bool write_now) {
  Link* const link = route(enter(request, std::move(done), now, deadline));
  if (link != nullptr && link->writable && write_now) flush(*link);
}

void DispatchCore::release_outcomes(Instant now, Instant deadline) {
  for (uint32_t home = 0; home < std::min<uint32_t>(calls_.homes(), map_.partitions()); ++home) {
    const auto link = links_.find(map_.primary_of(home));
    if (!map_.status().serving || link == links_.end() || link->second.stream == nullptr) continue;
    const CallOptions options{.home = Home::of_partition(home), .delivery = Delivery::kAtMostOnce};
    for (std::vector<uint32_t> slots = calls_.releasable_slots(home); !slots.empty();) {
      Buffer list;
      for (; !slots.empty() && list.size() + kMaxVarintBytes <= wire::kMaxReleaseBytes;
           slots.pop_back()) {
        list.put_varint(slots.back());
      }
      const std::string_view arg = list.view();
      PendingCall& call = enter(
          {.kind = wire::CallKind::kReleaseOutcomes, .args = {&arg, 1}, .options = options},
          [](Reply& /*reply*/) {}, now, deadline);
      call.header.identity = calls_.identity_of_release();
      route(call);
      host_.wake();
    }
  }
}

void DispatchCore::refuse(ReplyCallback done, Error error) {
  finished_.emplace_back(std::move(done), std::move(error));
}

PendingCall& DispatchCore::enter(const Request& request, ReplyCallback done, Instant now,
                                 Instant deadline) {
  PendingCall& call = calls_.acquire();
  call.delivery = request.options.delivery;
  call.chosen_node = request.at.node;
  call.header.kind = request.kind;
  call.header.snapshot = request.at.snapshot;
  call.started = call.retry_at = now;
  call.deadline = deadline;
  call.done = std::move(done);
  wire::append_call_body(call.body, request.procedure, request.args);
  bytes_in_flight_ += call.body.size();
  if (is_release(request.kind)) ++releases_in_flight_;

  const Home& home = request.options.home;
  call.header.home = home.partition;
  if (!home.partition && !home.table.empty()) {
    if (map_.partitions() > 0) call.header.home = map_.partition_of(home.table, home.key);
    if (!call.header.home) {
      call.home_row = std::make_unique<PendingCall::HomeRow>(PendingCall::HomeRow{
          std::string(home.table), std::string(home.key), catalogue_fetches_begun_ + 1});
    }
  }
  sweep_by(std::min(deadline, now + limits_.slow_call));
  return call;
}

// Once it is chosen, every copy of the call has the same home.
bool DispatchCore::settle_home(PendingCall& call) {
  if (call.home_row != nullptr) {
    call.header.home = map_.partition_of(call.home_row->table, call.home_row->key);
    if (!call.header.home && catalogue_fetches_ended_ < call.home_row->catalogue_fetch)
      return false;
    call.home_row.reset();
  }
  if (!call.header.home) call.header.home = map_.any_partition();
  return true;
}

// Queues a parked call for its node, or returns null if it has none yet.
DispatchCore::Link* DispatchCore::route(PendingCall& call) {
  call.node = 0;
  if (map_.status().serving && map_.partitions() > 0) {
    call.node = call.chosen_node;
    if (call.node == 0 && settle_home(call)) call.node = map_.primary_of(*call.header.home);
  }
  if (call.node == 0) {
    sweep_by(call.started);
    return nullptr;
  }
  if (call.delivery == Delivery::kExactlyOnce && call.header.identity.client == 0) {
    calls_.identify(call);
  }
  calls_.renumber(call);
  call.state = State::kQueued;
  Link& link = links_[call.node];
  if (link.stream == nullptr && link.queue.empty()) host_.wake();
  link.queue.push_back(call.header.id);
  if (link.next_look == kNever) watch(link, call.retry_at);
  return &link;
}

// Writes one batch to a writable link.
void DispatchCore::flush(Link& link) {
  const Instant now = clock_.now();
  Buffer batch = std::move(link.batch);
  batch.clear();
  for (size_t count = 0;
       !link.queue.empty() && count < limits_.batch_calls && batch.size() < wire::kBatchBytes;
       link.queue.pop_front()) {
    PendingCall* const call = calls_.find(link.queue.front(), State::kQueued);
    if (call == nullptr || call->deadline <= now) continue;
    call->state = State::kSent;
    ++call->unanswered_copies;
    call->header.timeout_ms = call->node_timeout_ms(now);
    call->header.identity.resent = call->may_have_run;
    if (!call->may_have_run) call->header.identity.known_epoch = map_.committed_epoch();
    wire::append_to_batch(batch, call->header, call->body.view());
    ++count;
  }
  if (!batch.empty()) {
    link.writable = false;
    const std::shared_ptr<NodeStream> stream = link.stream;  // The link may close meanwhile.
    host_.write(*stream, batch.view());
  }
  if (batch.capacity() <= 2 * wire::kBatchBytes) link.batch = std::move(batch);
}

void DispatchCore::finish(PendingCall& call, Reply reply) {
  finished_.emplace_back(std::exchange(call.done, nullptr), std::move(reply));
  bytes_in_flight_ -= call.body.size();
  if (is_release(call.header.kind)) --releases_in_flight_;
  calls_.release(call);
}

void DispatchCore::sweep_by(Instant when) {
  if (when >= next_sweep_) return;
  next_sweep_ = when;
  host_.wake();
}

}  // namespace tactus
