#include "client/rpc/node_streams.h"

#include <deque>
#include <mutex>
#include <vector>

#include "client/rpc/grpc_connection.h"
#include "client/rpc/waker.h"

namespace tactus {
namespace {

using Kind = StreamEvent::Kind;

constexpr std::string_view kMethod = "/tactus.v1.Database/RunBatches";

struct OwnedEvent {
  Kind kind{};
  std::shared_ptr<NodeStream> stream;
  std::string bytes;
};

class GrpcStream final : public NodeStream, public std::enable_shared_from_this<GrpcStream> {
 public:
  GrpcStream(const std::string& address, const TlsContext& tls, Waker& waker)
      : waker_(waker), connection_(std::make_unique<GrpcConnection>(address, tls)) {
    connection_->start(kMethod);
  }

  void write(std::string_view batch) override {
    {
      const std::lock_guard lock(mutex_);
      if (connection_ == nullptr) return;
      connection_->write(batch);
      writing_ = true;
    }
    waker_.wake();
  }

  void probe() override {
    const std::lock_guard lock(mutex_);
    if (connection_ != nullptr) connection_->probe();
  }

  uint64_t signs_of_life() override {
    const std::lock_guard lock(mutex_);
    return connection_ != nullptr ? connection_->signs_of_life() : 0;
  }

  void cancel() override {
    const std::lock_guard lock(mutex_);
    connection_.reset();
  }

  // Returns what to wait for, and lowers `due` to when the stream needs a turn in any case.
  pollfd prepare(Instant& due) {
    const std::lock_guard lock(mutex_);
    due = std::min(due, connection_ != nullptr ? connection_->due() : Instant{});
    return connection_ != nullptr ? connection_->to_poll() : pollfd{-1, 0, 0};
  }

  // Returns false once the stream has closed.
  bool advance(short ready, std::deque<OwnedEvent>& events) {
    const auto report = [&](Kind kind, std::string bytes = {}) {
      events.push_back({kind, shared_from_this(), std::move(bytes)});
    };
    const std::lock_guard lock(mutex_);
    if (connection_ == nullptr) {
      report(Kind::kClosed, "it was cancelled");
      return false;
    }
    connection_->advance(ready);
    while (std::optional<std::string> batch = connection_->take_message()) {
      report(Kind::kReceived, *std::move(batch));
    }
    if (const std::optional<RpcStatus>& status = connection_->status()) {
      report(Kind::kClosed, status->ok() ? "it ended the stream" : status->message);
      connection_.reset();
      return false;
    }
    if (connection_->is_open() && !std::exchange(opened_, true)) report(Kind::kOpened);
    if (!connection_->is_writing() && std::exchange(writing_, false)) report(Kind::kWritten);
    return true;
  }

 private:
  Waker& waker_;
  std::mutex mutex_;
  std::unique_ptr<GrpcConnection> connection_;  // Null once it has ended.
  bool opened_ = false;
  bool writing_ = false;
};

class GrpcStreams final : public NodeStreams {
 public:
  explicit GrpcStreams(const Credentials& credentials) : tls_(credentials) {}

  std::shared_ptr<NodeStream> open(const std::string& address) override {
    return streams_.emplace_back(std::make_shared<GrpcStream>(address, tls_, waker_));
  }

  std::optional<StreamEvent> wait(std::optional<Duration> timeout) override {
    if (events_.empty()) gather(timeout.value_or(Duration::max()));
    if (events_.empty()) return std::nullopt;
    OwnedEvent event = std::move(events_.front());
    events_.pop_front();
    bytes_.swap(event.bytes);
    return StreamEvent{event.kind, std::move(event.stream), bytes_};
  }

  void wake() override { waker_.wake(); }

 private:
  void gather(Duration timeout) {
    std::string().swap(bytes_);
    Instant due = kNever;
    watched_.clear();
    for (const auto& stream : streams_) watched_.push_back(stream->prepare(due));
    if (due != kNever) timeout = std::min(timeout, due - host_clock().now());
    waker_.sleep(watched_, timeout);
    for (size_t i = 0; i < streams_.size(); ++i) {
      if (!streams_[i]->advance(watched_[i].revents, events_)) streams_[i].reset();
    }
    std::erase(streams_, nullptr);
  }

  const TlsContext tls_;
  Waker waker_;
  std::vector<std::shared_ptr<GrpcStream>> streams_;
  std::vector<pollfd> watched_;  // For each of `streams_`.
  std::deque<OwnedEvent> events_;
  std::string bytes_;  // Of the last event.
};

}  // namespace

std::unique_ptr<NodeStreams> NodeStreams::create(const Credentials& credentials) {
  return std::make_unique<GrpcStreams>(credentials);
}

}  // namespace tactus
