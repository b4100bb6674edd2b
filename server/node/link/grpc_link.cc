#include <grpcpp/channel.h>
#include <grpcpp/client_context.h>

#include <deque>
#include <optional>

#include "common/log.h"
#include "common/rpc/event_queue.h"
#include "common/rpc/rpc.h"
#include "server/node/link/coordinator_link.h"
#include "tactus/control/control.grpc.pb.h"

namespace tactus {
namespace {

constexpr size_t kMostQueued = 256;
constexpr Duration kRetryPause = std::chrono::milliseconds(50);

// Holds one stream at a time. A sender starts its write on its own thread; everything else happens
// on the thread that receives.
class GrpcLink final : public CoordinatorLink {
 public:
  GrpcLink(std::vector<std::string> addresses, Credentials credentials)
      : addresses_(std::move(addresses)), credentials_(std::move(credentials)) {
    TACTUS_CHECK(!addresses_.empty());
  }

  ~GrpcLink() override {
    // A start or a read may still succeed after the cancellation, so its event is dropped too.
    while (stream_ != nullptr) {
      reconnect();
      events_.run_one(kRetryPause);
    }
    events_.shut_down();
  }

  void send(const control::NodeMessage& message) override {
    const std::lock_guard lock(mutex_);
    if (!open_) return;
    if (!std::exchange(writing_, true)) {
      stream_->call->Write(message, &on_written_);
    } else if (outbox_.size() < kMostQueued) {
      outbox_.push_back(message);
    }
  }

  Event receive(control::CoordinatorMessage& message) override {
    read_on();
    connect_if_due();
    while (pending_event_ == Event::kNothing && events_.run_one({})) {
    }
    const Event event = std::exchange(pending_event_, Event::kNothing);
    if (event == Event::kMessage) message.Swap(&incoming_);
    read_owed_ = event != Event::kNothing;
    return event;
  }

  void reconnect() override {
    if (stream_ == nullptr) return;
    read_on();
    stream_->context.TryCancel();
    if (std::exchange(pending_event_, Event::kNothing) != Event::kNothing) end_stream();
  }

  void wait(Duration timeout) override {
    read_on();
    const Instant began = host_clock().now();
    for (Duration left = timeout; pending_event_ == Event::kNothing && !events_.take_wake();) {
      connect_if_due();
      events_.run_one(stream_ ? left : std::min(left, retry_at_ - host_clock().now()));
      left = timeout - (host_clock().now() - began);
      if (left <= Duration::zero()) return;
    }
  }

  void wake() override { events_.wake(); }

 private:
  // One gRPC stream to a coordinator. Until it ends, it is in exactly one of three states: it is
  // starting, a read is under way or about to begin, or `pending_event_` waits for receive().
  struct Stream {
    // Each stream has its own channel, so that a connection that has gone silent is not used again.
    std::shared_ptr<grpc::Channel> channel;
    grpc::ClientContext context;
    std::unique_ptr<
        grpc::ClientAsyncReaderWriter<control::NodeMessage, control::CoordinatorMessage>>
        call;
    grpc::Status status;
    bool finished = false;
  };

  // gRPC sends a window update whenever a read begins. The next read therefore begins only after
  // the caller has acted on the last message, so that the update does not delay the answer.
  void read_on() {
    if (std::exchange(read_owed_, false)) stream_->call->Read(&incoming_, &on_read_);
  }

  void connect_if_due() {
    if (stream_ != nullptr || host_clock().now() < retry_at_) return;
    stream_ = std::make_unique<Stream>();
    stream_->channel = make_channel(addresses_[current_], credentials_);
    stream_->call = control::Control::NewStub(stream_->channel)
                        ->AsyncAttach(&stream_->context, events_.get(), &on_started_);
  }

  void end_stream() {
    {
      const std::lock_guard lock(mutex_);
      open_ = false;
      outbox_.clear();
    }
    stream_->call->Finish(&stream_->status, &on_finished_);
  }

  // Tries the coordinators one after another, and pauses after each round.
  void drop_stream_if_idle() {
    const std::lock_guard lock(mutex_);
    if (!stream_->finished || writing_) return;
    log_debug("left the coordinator at {}: {}", addresses_[current_],
              stream_->status.error_message());
    if (stream_->status.error_code() == grpc::PERMISSION_DENIED && !std::exchange(denied_, true)) {
      log_error("the coordinator at {} refuses this node: {}", addresses_[current_],
                stream_->status.error_message());
    }
    stream_.reset();
    current_ = (current_ + 1) % addresses_.size();
    retry_at_ = host_clock().now() + (current_ == 0 ? kRetryPause : Duration::zero());
  }

  void on_started(bool ok) {
    if (!ok) return end_stream();
    const std::lock_guard lock(mutex_);
    open_ = true;
    pending_event_ = Event::kConnected;
  }

  void on_read(bool ok) {
    if (!ok) return end_stream();
    pending_event_ = Event::kMessage;
  }

  void on_written(bool ok) {
    {
      const std::lock_guard lock(mutex_);
      if (!ok) open_ = false;  // The read fails too, and that ends the stream.
      writing_ = open_ && !outbox_.empty();
      if (writing_) {
        stream_->call->Write(outbox_.front(), &on_written_);
        outbox_.pop_front();
      }
    }
    drop_stream_if_idle();
  }

  void on_finished() {
    stream_->finished = true;
    drop_stream_if_idle();
  }

  const std::vector<std::string> addresses_;
  const Credentials credentials_;
  bool denied_ = false;
  size_t current_ = 0;
  Instant retry_at_{};
  EventQueue events_{std::make_unique<grpc::CompletionQueue>()};
  std::unique_ptr<Stream> stream_;  // Senders use it only while `open_`.
  Event pending_event_ = Event::kNothing;
  bool read_owed_ = false;
  control::CoordinatorMessage incoming_;

  std::mutex mutex_;
  bool open_ = false;
  bool writing_ = false;
  std::deque<control::NodeMessage> outbox_;

  Completion on_started_ = [this](bool ok) { on_started(ok); };
  Completion on_read_ = [this](bool ok) { on_read(ok); };
  Completion on_written_ = [this](bool ok) { on_written(ok); };
  Completion on_finished_ = [this](bool) { on_finished(); };
};

}  // namespace

std::unique_ptr<CoordinatorLink> make_grpc_coordinator_link(std::vector<std::string> addresses,
                                                            const Credentials& credentials) {
  return std::make_unique<GrpcLink>(std::move(addresses), credentials);
}

}  // namespace tactus
