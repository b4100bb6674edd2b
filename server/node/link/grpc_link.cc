#include <grpcpp/channel.h>
#include <grpcpp/client_context.h>

#include <deque>
#include <list>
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

// Uses one stream at a time. A sender starts its write on its own thread; everything else happens
// on the thread that receives.
class GrpcLink final : public CoordinatorLink {
 public:
  GrpcLink(std::vector<std::string> addresses, Credentials credentials, Duration patience)
      : addresses_(std::move(addresses)),
        credentials_(std::move(credentials)),
        patience_(patience) {
    TACTUS_CHECK(!addresses_.empty());
  }

  ~GrpcLink() override {
    // A start or a read may still succeed after the cancellation, so its event is dropped too.
    while (!streams_.empty()) {
      reconnect();
      events_.run_one(kRetryPause);
    }
    events_.shut_down();
  }

  void send(const control::NodeMessage& message) override {
    const std::lock_guard lock(mutex_);
    if (writable_ == nullptr) return;
    if (!std::exchange(writable_->writing, true)) {
      writable_->call->Write(message, &writable_->on_written);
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
    if (event == Event::kMessage) message.Swap(&stream_->incoming);
    if (event == Event::kNothing) open_spare_if_due();
    read_owed_ = event != Event::kNothing;
    return event;
  }

  void reconnect() override {
    if (stream_ == nullptr) return;
    read_on();
    cancel(spare_);
    stream_->context.TryCancel();
    if (std::exchange(pending_event_, Event::kNothing) != Event::kNothing) end(*stream_);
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
    control::CoordinatorMessage incoming;
    grpc::Status status;
    bool writing = false;  // Under `mutex_`.
    bool finished = false;
    Completion on_started;
    Completion on_read;
    Completion on_written;
    Completion on_finished;
  };

  // gRPC sends a window update whenever a read begins. The next read therefore begins only after
  // the caller has acted on the last message, so that the update does not delay the answer.
  void read_on() {
    if (std::exchange(read_owed_, false)) read(*stream_);
  }

  static void read(Stream& stream) { stream.call->Read(&stream.incoming, &stream.on_read); }

  static void cancel(Stream*& stream) {
    if (stream != nullptr) std::exchange(stream, nullptr)->context.TryCancel();
  }

  Stream* open() {
    Stream& stream = streams_.emplace_back();
    stream.on_started = [this, &stream](bool ok) { on_started(stream, ok); };
    stream.on_read = [this, &stream](bool ok) { on_read(stream, ok); };
    stream.on_written = [this, &stream](bool ok) { on_written(stream, ok); };
    stream.on_finished = [this, &stream](bool) {
      stream.finished = true;
      drop_if_idle(stream);
    };
    stream.channel = make_channel(addresses_[current_], credentials_);
    stream.call = control::Control::NewStub(stream.channel)
                      ->AsyncAttach(&stream.context, events_.get(), &stream.on_started);
    return &stream;
  }

  void connect_if_due() {
    if (stream_ == nullptr && host_clock().now() >= retry_at_) stream_ = open();
  }

  // A stream that has never carried a message gets no spare. Otherwise a coordinator that takes
  // connections and says nothing would keep this node from trying the next.
  void open_spare_if_due() {
    if (heard_at_ == kNever || spare_ != nullptr) return;
    if (const Instant now = host_clock().now(); now - heard_at_ >= patience_) {
      heard_at_ = now;
      spare_ = open();
    }
  }

  void on_started(Stream& stream, bool ok) {
    if (!ok || (&stream != stream_ && &stream != spare_)) return end(stream);
    if (&stream == spare_) {
      log_info("the coordinator at {} has been silent; moving to a new connection",
               addresses_[current_]);
      // The coordinator takes the end of a node's latest stream for its death. So the old one stays
      // open until the coordinator has used the new.
      replaced_ = std::exchange(stream_, std::exchange(spare_, nullptr));
      heard_at_ = kNever;
    }
    const std::lock_guard lock(mutex_);
    writable_ = &stream;
    outbox_.clear();
    pending_event_ = Event::kConnected;
  }

  void on_read(Stream& stream, bool ok) {
    if (!ok) return end(stream);
    if (&stream != stream_) return read(stream);
    heard_at_ = host_clock().now();
    cancel(spare_);
    cancel(replaced_);
    pending_event_ = Event::kMessage;
  }

  void on_written(Stream& stream, bool ok) {
    {
      const std::lock_guard lock(mutex_);
      // After a failed write the read fails too, and that ends the stream.
      if (!ok && writable_ == &stream) writable_ = nullptr;
      stream.writing = writable_ == &stream && !outbox_.empty();
      if (stream.writing) {
        stream.call->Write(outbox_.front(), &stream.on_written);
        outbox_.pop_front();
      }
    }
    drop_if_idle(stream);
  }

  void end(Stream& stream) {
    if (&stream == spare_) spare_ = nullptr;
    if (&stream == replaced_) replaced_ = nullptr;
    if (&stream == stream_) {
      heard_at_ = kNever;
      cancel(spare_);
      cancel(replaced_);
      const std::lock_guard lock(mutex_);
      writable_ = nullptr;
    }
    stream.call->Finish(&stream.status, &stream.on_finished);
  }

  void drop_if_idle(Stream& stream) {
    if (const std::lock_guard lock(mutex_); !stream.finished || stream.writing) return;
    if (&stream == stream_) move_on(stream.status);
    streams_.remove_if([&](const Stream& each) { return &each == &stream; });
  }

  // Tries the coordinators one after another, and pauses after each round.
  void move_on(const grpc::Status& status) {
    log_debug("left the coordinator at {}: {}", addresses_[current_], status.error_message());
    if (status.error_code() == grpc::PERMISSION_DENIED && !std::exchange(denied_, true)) {
      log_error("the coordinator at {} refuses this node: {}", addresses_[current_],
                status.error_message());
    }
    stream_ = nullptr;
    current_ = (current_ + 1) % addresses_.size();
    retry_at_ = host_clock().now() + (current_ == 0 ? kRetryPause : Duration::zero());
  }

  const std::vector<std::string> addresses_;
  const Credentials credentials_;
  const Duration patience_;
  bool denied_ = false;
  size_t current_ = 0;
  Instant retry_at_{};
  EventQueue events_{std::make_unique<grpc::CompletionQueue>()};
  std::list<Stream> streams_;  // Those below, and cancelled ones that have yet to end.
  Stream* stream_ = nullptr;
  Stream* spare_ = nullptr;     // It is starting, because `stream_` is silent.
  Stream* replaced_ = nullptr;  // The one before `stream_`.
  Instant heard_at_ = kNever;   // On `stream_`; or when its last spare was opened.
  Event pending_event_ = Event::kNothing;
  bool read_owed_ = false;

  std::mutex mutex_;
  Stream* writable_ = nullptr;  // `stream_`, while it is open.
  std::deque<control::NodeMessage> outbox_;
};

}  // namespace

std::unique_ptr<CoordinatorLink> make_grpc_coordinator_link(std::vector<std::string> addresses,
                                                            const Credentials& credentials,
                                                            Duration patience) {
  return std::make_unique<GrpcLink>(std::move(addresses), credentials, patience);
}

}  // namespace tactus
