#include "client/rpc/unary_calls.h"

#include <algorithm>

namespace tactus {
namespace {

using namespace std::chrono_literals;

constexpr Duration kLongestWait = 24h;
// How long an open connection may be silent before another is tried beside it. This doubles.
constexpr Duration kFirstHedge = 500ms;

}  // namespace

// One request on its way to some servers.
class UnaryCalls::Round {
 public:
  Round(UnaryCalls& owner, std::string_view method, std::string_view request, Duration timeout,
        bool repeats)
      : owner_(owner),
        method_(method),
        request_(request),
        repeats_(repeats),
        deadline_(host_clock().now() + std::min(timeout, kLongestWait)),
        answers_(owner.addresses_.size()) {
    const std::lock_guard lock(owner_.mutex_);
    owner_.sleepers_.insert(&waker_);
  }
  Round(const Round&) = delete;
  Round& operator=(const Round&) = delete;
  ~Round() {
    const std::lock_guard lock(owner_.mutex_);
    owner_.sleepers_.erase(&waker_);
  }

  void add(size_t server) { send(server, owner_.take_idle(server), kFirstHedge); }

  std::vector<UnaryAnswer> run(const Listener& listener) {
    while (!tries_.empty() && !owner_.cancelled_) {
      std::vector<pollfd> watched;
      Instant due = deadline_;
      for (const Try& each : tries_) {
        watched.push_back(each.connection->to_poll());
        due = std::min({due, each.connection->due(), each.hedge_at});
      }
      waker_.sleep(watched, due - host_clock().now());
      for (size_t i = 0; i < watched.size(); ++i) advance(i, watched[i].revents, listener);
      std::erase_if(tries_, [](const Try& each) { return each.connection == nullptr; });
      if (host_clock().now() >= deadline_) break;
    }
    return std::move(answers_);
  }

 private:
  struct Try {
    size_t server;
    std::unique_ptr<GrpcConnection> connection;  // Null once it is over.
    bool reused;
    Duration patience;
    Instant hedge_at;  // kNever once it has a successor.
  };

  void send(size_t server, std::unique_ptr<GrpcConnection> connection, Duration patience) {
    const Instant now = host_clock().now();
    const bool reused = connection != nullptr;
    if (!reused) {
      connection = std::make_unique<GrpcConnection>(owner_.addresses_[server], owner_.tls_);
    }
    connection->start(method_, deadline_ - now);
    connection->write(request_, /*last=*/true);
    tries_.push_back(
        {server, std::move(connection), reused, patience, repeats_ ? now + patience : kNever});
  }

  void advance(size_t index, short ready, const Listener& listener) {
    Try& attempt = tries_[index];
    if (attempt.connection == nullptr) return;
    attempt.connection->advance(ready);
    if (const std::optional<RpcStatus> status = attempt.connection->status()) {
      return finish(attempt, *status, listener);
    }
    const Instant now = host_clock().now();
    if (now < attempt.hedge_at) return;
    // A connection that is still being made has a time limit of its own.
    attempt.hedge_at = attempt.connection->is_open() ? kNever : now + attempt.patience;
    if (attempt.hedge_at == kNever) send(attempt.server, nullptr, 2 * attempt.patience);
  }

  void finish(Try& attempt, RpcStatus status, const Listener& listener) {
    const size_t server = attempt.server;
    std::unique_ptr<GrpcConnection> connection = std::move(attempt.connection);
    std::optional<std::string> reply = connection->take_message();
    if (status.ok() && !reply) status = {RpcCode::kUnknown, "it sent no reply"};
    UnaryAnswer& answer = answers_[server];
    answer = {std::move(status), std::move(reply).value_or("")};
    if (answer.status.code == RpcCode::kUnavailable) {
      for (Try& other : tries_) {  // One that is silent may have a successor again.
        if (other.server == server && other.connection != nullptr)
          other.hedge_at = std::min(other.hedge_at, host_clock().now() + other.patience);
      }
      // The server may have restarted or hung up while the connection was idle.
      if (attempt.reused && attempt.hedge_at != kNever) send(server, nullptr, kFirstHedge);
      return;
    }
    for (Try& other : tries_) {
      if (other.server == server) other.connection.reset();
    }
    if (connection->is_reusable()) owner_.keep_idle(server, std::move(connection));
    if (!answer.status.ok() || !listener) return;
    const Duration more = std::min(listener(server, answer.reply), kLongestWait);
    deadline_ = std::min(deadline_, host_clock().now() + more);
  }

  UnaryCalls& owner_;
  const std::string_view method_;
  const std::string_view request_;
  const bool repeats_;
  Instant deadline_;
  Waker waker_;
  std::vector<Try> tries_;
  std::vector<UnaryAnswer> answers_;  // By server.
};

UnaryCalls::UnaryCalls(std::vector<std::string> addresses, const Credentials& credentials)
    : addresses_(std::move(addresses)), tls_(credentials), idle_(addresses_.size()) {}

UnaryAnswer UnaryCalls::ask(size_t server, std::string_view method, std::string_view request,
                            Duration timeout) {
  Round round(*this, method, request, timeout, /*repeats=*/false);
  round.add(server);
  return std::move(round.run(nullptr)[server]);
}

std::vector<UnaryAnswer> UnaryCalls::ask_all(std::string_view method, std::string_view request,
                                             Duration timeout, const Listener& listener) {
  Round round(*this, method, request, timeout, /*repeats=*/true);
  for (size_t server = 0; server < addresses_.size(); ++server) round.add(server);
  return round.run(listener);
}

void UnaryCalls::cancel() {
  const std::lock_guard lock(mutex_);
  cancelled_ = true;
  for (Waker* const sleeper : sleepers_) sleeper->wake();
}

std::unique_ptr<GrpcConnection> UnaryCalls::take_idle(size_t server) {
  const std::lock_guard lock(mutex_);
  return std::move(idle_[server]);
}

void UnaryCalls::keep_idle(size_t server, std::unique_ptr<GrpcConnection> connection) {
  const std::lock_guard lock(mutex_);
  idle_[server] = std::move(connection);
}

}  // namespace tactus
