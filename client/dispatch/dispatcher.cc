// The dispatcher's way out: admitting, routing and writing calls.
#include "client/dispatch/dispatcher.h"

#include <algorithm>

#include "common/log.h"

namespace tactus {
namespace {

using namespace std::chrono_literals;
using State = PendingCall::State;

// A sweep comes at least this soon after a call starts, to see whether its node has failed.
constexpr Duration kFirstLook = 100ms;
// How long a closing client waits for its snapshots to be released. Otherwise they expire.
constexpr Duration kLastReleases = 500ms;

Error too_large(std::string_view what, size_t size, size_t limit) {
  return {ErrorCode::kTooLarge, fmt::format("{} is {}, and the limit is {}", what, size, limit)};
}

// The bytes of its arguments, with their framing.
Result<size_t> measure(const Request& request) {
  size_t bytes = 0;
  for (const std::string_view arg : request.args) bytes += arg.size();
  if (bytes > wire::kMaxCallBytes) {
    return too_large("the size of the call's arguments", bytes, wire::kMaxCallBytes);
  }
  if (request.args.size() > wire::kMaxCallArgs) {
    return too_large("the number of the call's arguments", request.args.size(), wire::kMaxCallArgs);
  }
  if (request.procedure.size() > kMaxNameBytes) {
    return too_large("the length of the procedure's name", request.procedure.size(), kMaxNameBytes);
  }
  return bytes;
}

}  // namespace

CallDispatcher::CallDispatcher(const ClientOptions& options, Coordinators& coordinators,
                               const Credentials& credentials)
    : options_(options), streams_(NodeStreams::create(credentials)) {
  const Lock lock(mutex_);  // Both threads start by taking it.
  watcher_ = std::make_unique<ClusterWatcher>(coordinators, [this](Result<ClusterStatus> status) {
    const Lock held(mutex_);
    fresh_status_ = std::move(status);
    streams_->wake();
  });
  thread_ = std::thread([this] { run(); });
}

CallDispatcher::~CallDispatcher() {
  {
    Lock lock(mutex_);
    progress_.wait_for(lock, kLastReleases, [&] { return releases_in_flight_ == 0; });
    stopping_ = true;
  }
  streams_->wake();
  thread_.join();
  watcher_.reset();
}

void CallDispatcher::submit(const Request& request, ReplyCallback done) {
  const Instant now = host_clock().now();
  const Duration timeout = std::max(request.options.timeout.value_or(options_.timeout), 0ns);
  const Instant deadline = timeout >= kNever - now ? kNever : now + timeout;
  const Result<size_t> bytes = measure(request);

  Lock lock(mutex_);
  const Result<void> admitted = bytes.ok() ? admit(lock, request, *bytes, deadline) : bytes.error();
  if (!admitted.ok()) {
    Reply refusal = admitted.error();
    // A callback that calls again after each refusal must not recurse.
    if (in_callback()) return void(finished_.emplace_back(std::move(done), std::move(refusal)));
    lock.unlock();
    return done(refusal);
  }
  Link* const link = route(enter(request, std::move(done), now, deadline));
  if (link != nullptr && link->writable && !in_callback()) flush(lock, *link, host_clock().now());
}

Result<void> CallDispatcher::admit(Lock& lock, const Request& request, size_t bytes,
                                   Instant deadline) {
  if (stopping_) return Error{ErrorCode::kUnavailable, "the client is being destroyed"};
  if (request.kind == wire::CallKind::kReleaseSnapshot) return {};

  // Callbacks cannot wait, and other threads may have taken the room that their calls left.
  const size_t slack = in_callback() ? 4 : 1;
  const auto has_room = [&] {
    return calls_.size() == 0 ||
           (calls_.size() / slack < options_.max_calls_in_flight &&
            (bytes_in_flight_ + bytes) / slack <= options_.max_bytes_in_flight);
  };
  while (!has_room()) {
    const Duration left = deadline - host_clock().now();
    if (in_callback() || left <= 0ns) {
      return Error{ErrorCode::kUnavailable,
                   fmt::format("the call was not sent: {} calls of {} bytes are in flight; send "
                               "fewer, or raise max_calls_in_flight or max_bytes_in_flight",
                               calls_.size(), bytes_in_flight_)};
    }
    progress_.wait_for(lock, std::min<Duration>(left, 1h));
  }
  return {};
}

PendingCall& CallDispatcher::enter(const Request& request, ReplyCallback done, Instant now,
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
  if (request.kind == wire::CallKind::kReleaseSnapshot) ++releases_in_flight_;

  const Home& home = request.options.home;
  call.header.home = home.partition;
  if (!home.partition && !home.table.empty()) {
    if (map_.partitions() > 0) call.header.home = map_.partition_of(home.table, home.key);
    if (!call.header.home) {
      call.home_row = std::make_unique<PendingCall::HomeRow>(PendingCall::HomeRow{
          std::string(home.table), std::string(home.key), catalogue_fetches_begun_ + 1});
    }
  }
  sweep_by(std::min(deadline, now + kFirstLook));
  return call;
}

// Once it is chosen, every copy of the call has the same home.
bool CallDispatcher::settle_home(PendingCall& call) {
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
CallDispatcher::Link* CallDispatcher::route(PendingCall& call) {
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
  if (link.stream == nullptr && link.queue.empty() && !in_callback()) streams_->wake();
  link.queue.push_back(call.header.id);
  return &link;
}

// Writes one batch to a writable link, letting go of the lock meanwhile.
void CallDispatcher::flush(Lock& lock, Link& link, Instant now) {
  Buffer batch = std::move(link.batch);
  batch.clear();
  for (size_t count = 0;
       !link.queue.empty() && count < wire::kMaxBatchCalls && batch.size() < wire::kBatchBytes;
       link.queue.pop_front()) {
    PendingCall* const call = calls_.find(link.queue.front(), State::kQueued);
    if (call == nullptr || call->deadline <= now) continue;
    call->state = State::kSent;
    call->header.timeout_ms = call->node_timeout_ms(now);
    call->header.identity.resent = call->may_have_run;
    if (!call->may_have_run) call->header.identity.known_epoch = map_.committed_epoch();
    wire::append_to_batch(batch, call->header, call->body.view());
    ++count;
  }
  if (!batch.empty()) {
    link.writable = false;
    const std::shared_ptr<NodeStream> stream = link.stream;
    lock.unlock();
    stream->write(batch.view());
    lock.lock();
  }
  if (batch.capacity() <= 2 * wire::kBatchBytes) link.batch = std::move(batch);
}

void CallDispatcher::finish(PendingCall& call, Reply reply) {
  finished_.emplace_back(std::exchange(call.done, nullptr), std::move(reply));
  bytes_in_flight_ -= call.body.size();
  if (call.header.kind == wire::CallKind::kReleaseSnapshot) --releases_in_flight_;
  calls_.release(call);
}

void CallDispatcher::sweep_by(Instant when) {
  if (when >= next_sweep_) return;
  next_sweep_ = when;
  if (!in_callback()) streams_->wake();
}

void CallDispatcher::drain() {
  if (in_callback()) return;
  Lock lock(mutex_);
  progress_.wait(lock,
                 [&] { return calls_.size() == 0 && finished_.empty() && !callbacks_running_; });
}

}  // namespace tactus
