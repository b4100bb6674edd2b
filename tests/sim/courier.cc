#include "tests/sim/courier.h"

#include <algorithm>

namespace tactus::sim {

using namespace std::chrono_literals;

void Courier::send(Request request, Callback callback) {
  ++open_exchanges_;
  transmit(std::make_shared<Exchange>(std::move(request), std::move(callback)));
}

Duration Courier::delay() { return any_scale(world_.random(), 1us, shape_.clients.longest_delay); }

NodeId Courier::route(const Request& request) {
  if (request.node != NodeId{}) return request.node;
  if (routes_.members.empty()) return NodeId{};
  if (request.home) return routes_.copies.at(raw(*request.home)).front();
  return routes_.members.at(world_.random().below(routes_.members.size()));
}

void Courier::transmit(const std::shared_ptr<Exchange>& exchange) {
  Request& request = exchange->request;
  const NodeId node = route(request);
  if (node == NodeId{}) return retry(exchange);
  if (!request.identity.resent) request.identity.known_epoch = known_epoch_;
  const uint64_t tag = exchange->awaited = ++tags_;
  Copy& copy = copies_[tag] = {exchange, node, request.argument};
  copy.call = {.owner = this,
               .tag = tag,
               .kind = request.kind,
               .procedure = request.procedure,
               .args = {&copy.argument, 1},
               .home = request.home,
               .snapshot = request.snapshot};
  if (request.delivery == Delivery::kExactlyOnce) copy.call.identity = request.identity;

  Random& random = world_.random();
  const bool lost = random.chance(shape_.clients.lost_reply_chance);
  const bool straggles = lost && random.chance(0.5);
  world_.after(straggles ? any_scale(random, 1us, shape_.cluster.startup_grace) : delay(),
               [this, tag] { deliver(tag); });
  if (lost) {
    world_.after(any_scale(random, 1us, 2ms), [this, exchange, tag] {
      if (exchange->awaited == tag) give_up_on_copy(exchange);
    });
  } else if (shape_.faults > 0) {
    watch(exchange, tag, routes_.view);
  }
}

// A silent node is given up on once the membership has changed.
void Courier::watch(const std::shared_ptr<Exchange>& exchange, uint64_t tag, uint64_t view) {
  world_.after(shape_.cluster.failure_timeout, [this, exchange, tag, view] {
    if (exchange->awaited != tag) return;
    refresh_routes();
    if (routes_.view == view) return watch(exchange, tag, view);
    give_up_on_copy(exchange);
  });
}

void Courier::refresh_routes() {
  if (world_.now() - routes_read_ < 200us) return;
  routes_read_ = world_.now();
  if (Status status = cluster_->status(); !status.copies.empty()) routes_ = std::move(status);
  known_epoch_ = std::max(known_epoch_, routes_.committed);
}

void Courier::retry(const std::shared_ptr<Exchange>& exchange) {
  exchange->awaited = 0;
  const Duration longest = 20us * (1 << std::min(exchange->retries++, 12U));
  const Duration wait = std::min(longest, shape_.cluster.failure_timeout / 2);
  world_.after(Duration(world_.random().below(wait.count())), [this, exchange] {
    refresh_routes();
    transmit(exchange);
  });
}

// The copy may have run, or may yet.
void Courier::give_up_on_copy(const std::shared_ptr<Exchange>& exchange) {
  Request& request = exchange->request;
  if (request.delivery == Delivery::kAtMostOnce) {
    return finish(*exchange, {Error{ErrorCode::kUnknownOutcome, "its reply was lost"}});
  }
  request.identity.resent = request.delivery == Delivery::kExactlyOnce;
  retry(exchange);
}

void Courier::deliver(uint64_t tag) {
  Copy& copy = copies_.at(tag);
  const Machine& machine = cluster_->machine(copy.node);
  Call* call = &copy.call;
  if (machine.node() == nullptr) {
    call->refusal = Refusal::kWrongNode;
    return receive(tag);
  }
  if (const std::optional<Duration> allowed =
          std::exchange(copy.exchange->request.time_allowed, {})) {
    call->deadline = machine.process.clock->now() + *allowed;
  }
  machine.node()->submit({&call, 1});
}

void Courier::on_replies(std::span<Call* const> calls) {
  for (const Call* call : calls) world_.after(delay(), [this, tag = call->tag] { receive(tag); });
}

void Courier::receive(uint64_t tag) {
  const auto entry = copies_.extract(tag);
  if (entry.empty()) throw Violation("a call was answered twice");
  const std::shared_ptr<Exchange>& exchange = entry.mapped().exchange;
  const Call& call = entry.mapped().call;
  log_debug("sim: node {} answers {} {} in epoch {}: {}", raw(entry.mapped().node), call.procedure,
            quote(exchange->request.argument), raw(call.epoch),
            call.error ? call.error->message : quote(call.value));
  world_.witness(mix(tag) ^ raw(call.epoch) ^ call.value.size() << 32);
  check_agreement(*exchange, &call);
  if (exchange->awaited != tag) return;
  known_epoch_ = std::max(known_epoch_, call.epoch);
  const bool resent = call.identity.resent;
  if (call.refusal == Refusal::kForgotten && resent) {
    if (!shape_.outcomes_expire) throw Violation("a recent call's outcome was forgotten");
    return finish(*exchange, {Error{ErrorCode::kUnknownOutcome, "it was forgotten"}});
  }
  if (call.refusal != Refusal::kNone) return retry(exchange);
  if (call.error && (!call.settled || call.error->code == ErrorCode::kUnknownOutcome)) {
    // A home with no memory for a call's record can never settle it.
    if (call.error->code == ErrorCode::kOutOfMemory && shape_.memory_is_scarce) {
      return finish(*exchange, {Error{ErrorCode::kUnknownOutcome, call.error->message}});
    }
    return give_up_on_copy(exchange);
  }
  finish(*exchange, {call.error, call.value, call.epoch, resent});
}

void Courier::finish(Exchange& exchange, const Reply& reply) {
  exchange.awaited = 0;
  exchange.failed = reply.error && reply.error->code != ErrorCode::kUnknownOutcome;
  check_agreement(exchange, nullptr);
  --open_exchanges_;
  std::exchange(exchange.callback, nullptr)(reply);
}

// Even the replies that the client never sees must tell the same story.
void Courier::check_agreement(Exchange& exchange, const Call* call) {
  if (!exchange.request.surely_writes) return;
  bool agree = true;
  if (call != nullptr && !call->error && call->refusal == Refusal::kNone) {
    agree = exchange.result.value_or(call->value) == call->value;
    exchange.result = call->value;
  }
  if (agree && !(exchange.failed && exchange.result)) return;
  throw Violation(fmt::format("two outcomes: copies of {} {} had different replies",
                              exchange.request.procedure, quote(exchange.request.argument)));
}

std::string Courier::describe_waiting() const {
  std::string text = fmt::format("{} calls have no outcome", open_exchanges_);
  for (const auto& [tag, copy] : copies_) {
    text += fmt::format("\n  node {} has {} {}{}, after {} conflicts", raw(copy.node),
                        copy.call.procedure, quote(copy.argument),
                        copy.call.identity.resent ? ", resent" : "", copy.call.conflicts);
    if (text.size() > 4000) break;
  }
  return text;
}

}  // namespace tactus::sim
