#include "client/rpc/node_streams.h"

#include <grpcpp/alarm.h>
#include <grpcpp/channel.h>
#include <grpcpp/generic/generic_stub.h>

#include <mutex>

#include "common/rpc/rpc.h"

namespace tactus {
namespace {

constexpr const char* kMethod = "/tactus.v1.Database/RunBatches";

class GrpcStream;

// A tag on the completion queue. It keeps its stream alive while gRPC has it.
struct Operation {
  StreamEvent::Kind kind;
  std::shared_ptr<GrpcStream> stream;
};

class GrpcStream final : public NodeStream, public std::enable_shared_from_this<GrpcStream> {
 public:
  GrpcStream(const std::string& address, const Credentials& credentials,
             grpc::CompletionQueue& queue)
      : stream_(grpc::GenericStub(make_channel(address, credentials))
                    .PrepareCall(&context_, kMethod, &queue)) {}

  void start() { stream_->StartCall(begin(open_)); }
  void read() { stream_->Read(&incoming_, begin(read_)); }
  void finish() { stream_->Finish(&status_, begin(finish_)); }

  void write(std::string_view batch) override {
    const grpc::Slice slice(batch.data(), batch.size());
    stream_->Write(grpc::ByteBuffer(&slice, 1), begin(write_));
  }

  void cancel() override { context_.TryCancel(); }

  grpc::Slice take_message() {
    grpc::Slice message;
    if (!incoming_.TrySingleSlice(&message).ok() && !incoming_.DumpToSingleSlice(&message).ok()) {
      cancel();
    }
    incoming_.Clear();
    return message;
  }

  std::string why_closed() const {
    return status_.ok() ? "it ended the stream" : status_.error_message();
  }

 private:
  Operation* begin(Operation& operation) {
    operation.stream = shared_from_this();
    return &operation;
  }

  grpc::ClientContext context_;
  std::unique_ptr<grpc::GenericClientAsyncReaderWriter> stream_;
  grpc::ByteBuffer incoming_;
  grpc::Status status_;
  Operation open_{StreamEvent::Kind::kOpened};
  Operation write_{StreamEvent::Kind::kWritten};
  Operation read_{StreamEvent::Kind::kReceived};
  Operation finish_{StreamEvent::Kind::kClosed};
};

class GrpcStreams final : public NodeStreams {
 public:
  explicit GrpcStreams(Credentials credentials) : credentials_(std::move(credentials)) {}

  ~GrpcStreams() override {
    // No operation may start after Shutdown(), so the remaining completions are only discarded.
    queue_.Shutdown();
    void* tag = nullptr;
    for (bool ok = false; queue_.Next(&tag, &ok);) {
      if (tag != &alarm_) std::exchange(static_cast<Operation*>(tag)->stream, nullptr);
    }
  }

  std::shared_ptr<NodeStream> open(const std::string& address) override {
    auto stream = std::make_shared<GrpcStream>(address, credentials_, queue_);
    stream->start();
    return stream;
  }

  std::optional<StreamEvent> wait(std::optional<Duration> timeout) override {
    const gpr_timespec until =
        timeout ? gpr_time_add(gpr_now(GPR_CLOCK_MONOTONIC),
                               gpr_time_from_nanos(timeout->count(), GPR_TIMESPAN))
                : gpr_inf_future(GPR_CLOCK_MONOTONIC);
    void* tag = nullptr;
    bool ok = false;
    if (queue_.AsyncNext(&tag, &ok, until) != grpc::CompletionQueue::GOT_EVENT) return std::nullopt;
    if (tag != &alarm_) return complete(*static_cast<Operation*>(tag), ok);
    const std::lock_guard lock(alarm_mutex_);
    alarm_is_set_ = false;
    return std::nullopt;
  }

  void wake() override {
    const std::lock_guard lock(alarm_mutex_);
    if (std::exchange(alarm_is_set_, true)) return;
    alarm_.Set(&queue_, gpr_inf_past(GPR_CLOCK_MONOTONIC), &alarm_);
  }

 private:
  std::optional<StreamEvent> complete(Operation& operation, bool ok) {
    const std::shared_ptr<GrpcStream> stream = std::move(operation.stream);
    StreamEvent event{operation.kind, stream};
    if (event.kind == StreamEvent::Kind::kClosed) {
      event.bytes = reason_ = stream->why_closed();
      return event;
    }
    if (!ok) {
      // A failed write needs no handling: the pending read fails too, after it has delivered the
      // replies that had arrived, and the stream is finished then.
      if (event.kind != StreamEvent::Kind::kWritten) stream->finish();
      return std::nullopt;
    }
    if (event.kind == StreamEvent::Kind::kReceived) {
      message_ = stream->take_message();
      event.bytes = {reinterpret_cast<const char*>(message_.begin()), message_.size()};
    }
    if (event.kind != StreamEvent::Kind::kWritten) stream->read();
    return event;
  }

  const Credentials credentials_;
  grpc::CompletionQueue queue_;
  grpc::Slice message_;
  std::string reason_;
  std::mutex alarm_mutex_;
  grpc::Alarm alarm_;
  bool alarm_is_set_ = false;
};

}  // namespace

std::unique_ptr<NodeStreams> NodeStreams::create(Credentials credentials) {
  return std::make_unique<GrpcStreams>(std::move(credentials));
}

}  // namespace tactus
