#include "client/dispatch/dispatcher.h"

#include <pthread.h>

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <random>

#include "client/rpc/fork_safety.h"

#include "common/log.h"

namespace tactus {
namespace {

using namespace std::chrono_literals;

// How long a closing client waits for its snapshots to be released. Otherwise they expire.
constexpr Duration kLastReleases = 500ms;
// The same for the outcomes of its calls.
constexpr Duration kOutcomeRelease = 250ms;

// Lets go of a held mutex for a while.
class Unlocked {
 public:
  explicit Unlocked(std::mutex& mutex) : mutex_(mutex) { mutex_.unlock(); }
  Unlocked(const Unlocked&) = delete;
  Unlocked& operator=(const Unlocked&) = delete;
  ~Unlocked() { mutex_.lock(); }

 private:
  std::mutex& mutex_;
};

uint64_t random_client_id() {
  std::random_device device;
  return std::uniform_int_distribution<uint64_t>(1)(device);
}

// The child's only thread would go on with the work of its parent's client.
[[noreturn]] void end_child_of_callback() {
  std::fputs("tactus: a child that is forked in a reply callback must exec or exit there\n",
             stderr);
  std::_Exit(EXIT_FAILURE);
}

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
    : options_(options),
      streams_(NodeStreams::create(credentials)),
      core_(*this, host_clock(), random_client_id()) {
  const Lock lock(mutex_);  // Both threads start by taking it.
  watcher_ = std::make_unique<ClusterWatcher>(coordinators, [this](Result<ClusterStatus> status) {
    const Lock held(mutex_);
    core_.set_status(std::move(status));
    streams_->wake();
  });
  thread_ = std::thread([this] { run(); });
}

CallDispatcher::~CallDispatcher() {
  {
    Lock lock(mutex_);
    const Instant now = host_clock().now();
    core_.release_outcomes(now, now + kOutcomeRelease);
    progress_.wait_for(lock, kLastReleases, [&] { return core_.releases_in_flight() == 0; });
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
    // A callback that calls again after each refusal must not recurse.
    if (in_callback()) return core_.refuse(std::move(done), admitted.error());
    Reply refusal = admitted.error();
    lock.unlock();
    return done(refusal);
  }
  core_.submit(request, std::move(done), now, deadline, /*write_now=*/!in_callback());
}

Result<void> CallDispatcher::admit(Lock& lock, const Request& request, size_t bytes,
                                   Instant deadline) {
  if (stopping_) return Error{ErrorCode::kUnavailable, "the client is being destroyed"};
  if (request.kind == wire::CallKind::kReleaseSnapshot) return {};

  // Callbacks cannot wait, and other threads may have taken the room that their calls left.
  const size_t slack = in_callback() ? 4 : 1;
  const auto has_room = [&] {
    return core_.calls_in_flight() == 0 ||
           (core_.calls_in_flight() / slack < options_.max_calls_in_flight &&
            (core_.bytes_in_flight() + bytes) / slack <= options_.max_bytes_in_flight);
  };
  while (!has_room()) {
    const Duration left = deadline - host_clock().now();
    if (in_callback() || left <= 0ns) {
      return Error{ErrorCode::kUnavailable,
                   fmt::format("the call was not sent: {} calls of {} bytes are in flight; send "
                               "fewer, or raise max_calls_in_flight or max_bytes_in_flight",
                               core_.calls_in_flight(), core_.bytes_in_flight())};
    }
    progress_.wait_for(lock, std::min<Duration>(left, 1h));
  }
  return {};
}

void CallDispatcher::run() {
  pthread_setname_np(pthread_self(), "tactus-client");
  Lock lock(mutex_);
  while (!stopping_) {
    std::optional<Duration> timeout;
    if (const Instant due = core_.due(); due != kNever)
      timeout = std::max(due - host_clock().now(), 0ns);
    lock.unlock();
    const std::optional<StreamEvent> event = streams_->wait(timeout);
    lock.lock();
    core_.poll(event);
  }
  core_.shut_down("the client was destroyed");
}

std::shared_ptr<NodeStream> CallDispatcher::open(const std::string& address) {
  return streams_->open(address);
}

void CallDispatcher::refresh_status() { watcher_->refresh(); }

void CallDispatcher::wake() {
  if (!in_callback()) streams_->wake();
}

void CallDispatcher::write(NodeStream& stream, std::string_view batch) {
  const Unlocked unlocked(mutex_);
  stream.write(batch);
}

void CallDispatcher::run_callbacks(std::vector<FinishedCall>& calls) {
  {
    const Unlocked unlocked(mutex_);
    const uint64_t generation = fork_generation();
    for (auto& [done, reply] : calls) {
      done(reply);
      if (fork_generation() != generation) end_child_of_callback();
    }
    calls.clear();  // What a callback has captured may use the client as it is destroyed.
  }
  progress_.notify_all();
}

void CallDispatcher::drain() {
  if (in_callback()) return;
  Lock lock(mutex_);
  progress_.wait(lock, [&] { return core_.idle(); });
}

}  // namespace tactus
