// The life of one RPC of tactus.v1.Database. Only node_service.cc includes this: gRPC's headers
// are slow to compile.
#pragma once

#include <grpcpp/grpcpp.h>

#include <atomic>
#include <deque>
#include <functional>
#include <memory>
#include <mutex>
#include <vector>

#include "common/rpc/rpc.h"
#include "server/node/service/call_batch.h"
#include "server/node/service/node_service.h"
#include "tactus/v1/tactus.grpc.pb.h"

namespace tactus::service {

using RawDatabase =
    v1::Database::WithRawMethod_Run<v1::Database::WithRawMethod_RunBatches<v1::Database::Service>>;

// A tag on the completion queue.
using Completion = std::function<void(bool ok)>;

class Exchange;

// What exchanges share. Only `calls` and `bytes` are for other threads than the queue's.
class Host {
 public:
  // Counts the calls of a parsed batch, and runs or refuses each.
  virtual void dispatch(CallBatch& batch) = 0;

  virtual void accept_call() = 0;
  virtual bool accept_stream() = 0;  // False if the stream just accepted is one too many.
  virtual void resume_later(Exchange& exchange) = 0;
  virtual void destroy(Exchange& exchange) = 0;

  bool has_room() const { return calls < limits.node_calls && bytes < limits.node_bytes; }

  ServiceLimits limits;
  Gatekeeper gatekeeper;
  RawDatabase database;
  std::unique_ptr<grpc::ServerCompletionQueue> queue;
  bool closing = false;
  size_t streams = 0;
  std::atomic<size_t> calls = 0;
  std::atomic<size_t> bytes = 0;

 protected:
  ~Host() = default;
};

// Workers encode and send replies themselves, so that a reply changes threads no more than it must.
// They do so under `mutex_`, which the queue's thread takes before it destroys the exchange.
class Exchange : public CallOwner {
 public:
  explicit Exchange(Host& host) : host_(host) {}

  // On the queue's thread: looks again at the host's room, and at whether it is closing.
  virtual void resume() {}

 protected:
  static void copy_message(grpc::ByteBuffer& from, Buffer& to) {
    std::vector<grpc::Slice> slices;
    to.clear();
    to.room(from.Length());
    if (!from.Dump(&slices).ok()) return;
    for (const grpc::Slice& slice : slices) {
      to.put_raw({reinterpret_cast<const char*>(slice.begin()), slice.size()});
    }
    from.Clear();
  }

  static grpc::ByteBuffer to_message(const Buffer& bytes) {
    const grpc::Slice slice(bytes.view().data(), bytes.size());
    return {&slice, 1};
  }

  static grpc::Status to_status(const Error& error) {
    return {error.code == ErrorCode::kTooLarge ? grpc::RESOURCE_EXHAUSTED : grpc::INVALID_ARGUMENT,
            error.message};
  }

  // Once for each RPC.
  void identify_caller() { caller_ = admit_caller(host_.gatekeeper, context_); }

  void restrict_to_caller(CallBatch& batch) const {
    if (!host_.gatekeeper.credentials().empty()) batch.restrict_to(caller_);
  }

  Host& host_;
  grpc::ServerContext context_;
  Result<Privilege> caller_ = Privilege::kReadOnly;
  grpc::ByteBuffer incoming_;
  std::mutex mutex_;
};

// Database.Run.
class SingleCall final : public Exchange {
 public:
  explicit SingleCall(Host& host) : Exchange(host) {
    host.database.RequestRun(&context_, &incoming_, &responder_, host.queue.get(), host.queue.get(),
                             &accepted_);
  }

  void on_replies(std::span<Call* const> calls) override {
    Buffer reply;
    wire::append_reply(reply, reply_of(*calls.front()));
    const std::lock_guard lock(mutex_);
    responder_.Finish(to_message(reply), grpc::Status::OK, &finished_);
    host_.bytes -= batch_.used_bytes();
    --host_.calls;
  }

 private:
  void on_accepted(bool ok) {
    if (!ok) return host_.destroy(*this);
    host_.accept_call();
    copy_message(incoming_, batch_.bytes());
    if (Result<void> parsed = batch_.parse_call(*this, host_clock().now()); !parsed.ok()) {
      return responder_.FinishWithError(to_status(parsed.error()), &finished_);
    }
    identify_caller();
    restrict_to_caller(batch_);
    // gRPC has no flow control across unary calls: it would queue them without bound.
    if (Call& call = batch_.calls().front(); !call.error && !host_.has_room()) {
      refuse(call, {ErrorCode::kUnavailable,
                    "the node has all the calls that it can hold; try again, or use RunBatches"});
    }
    host_.dispatch(batch_);
  }

  void on_finished() {
    std::unique_lock(mutex_).unlock();  // The worker that replied has let go.
    host_.destroy(*this);
  }

  grpc::ServerAsyncResponseWriter<grpc::ByteBuffer> responder_{&context_};
  CallBatch batch_;
  Completion accepted_ = [this](bool ok) { on_accepted(ok); };
  Completion finished_ = [this](bool /*ok*/) { on_finished(); };
};

// Database.RunBatches. It lives until every call is answered, even if its client has gone.
class BatchStream final : public Exchange {
 public:
  explicit BatchStream(Host& host) : Exchange(host) {
    host.database.RequestRunBatches(&context_, &stream_, host.queue.get(), host.queue.get(),
                                    &accepted_);
  }

  void on_replies(std::span<Call* const> calls) override {
    const std::lock_guard lock(mutex_);
    for (Call* const answered : calls) {
      auto& call = static_cast<BatchedCall&>(*answered);
      if (!broken_) queue_reply(call);
      if (call.batch->retire(call)) recycle(std::unique_ptr<CallBatch>(call.batch));
    }
    unanswered_ -= calls.size();
    send_or_finish();
    host_.calls -= calls.size();
  }

  void resume() override { advance(std::unique_lock(mutex_)); }

 private:
  static constexpr size_t kMaxSpareBytes = size_t{4} << 20;

  void on_accepted(bool ok) {
    if (!ok) return host_.destroy(*this);
    identify_caller();
    std::unique_lock lock(mutex_);
    started_ = true;
    if (!host_.accept_stream()) {
      ending_ = {grpc::RESOURCE_EXHAUSTED,
                 "the node has all the streams that it allows; share one client within a process"};
    }
    advance(std::move(lock));
  }

  void on_read(bool ok) {
    std::unique_lock lock(mutex_);
    if (!ok && !ending_) ending_ = grpc::Status::OK;
    if (!ending_) take_batch(lock);
    reading_ = false;
    advance(std::move(lock));
  }

  void on_written(bool ok) {
    std::unique_lock lock(mutex_);
    writing_ = false;
    if (!ok) {
      broken_ = true;
      ending_ = grpc::Status::CANCELLED;
      unsent_.clear();
    }
    advance(std::move(lock));
  }

  void on_finished() {
    std::unique_lock lock(mutex_);
    finished_ = true;
    advance(std::move(lock));
  }

  void take_batch(std::unique_lock<std::mutex>& lock) {
    std::unique_ptr<CallBatch> batch = spare_batch();
    lock.unlock();
    copy_message(incoming_, batch->bytes());
    const Result<void> parsed = batch->parse_batch(*this, host_clock().now());
    if (parsed.ok()) restrict_to_caller(*batch);
    lock.lock();
    if (!parsed.ok()) ending_ = to_status(parsed.error());
    if (!parsed.ok() || batch->calls().empty()) return;
    unanswered_ += batch->calls().size();
    held_bytes_ += batch->used_bytes();
    lock.unlock();                     // Replies may come at once, on this thread.
    host_.dispatch(*batch.release());  // Its calls own it, until the last is retired.
    lock.lock();
  }

  // Every reply leads to a write, so the queue's thread comes here whenever there may be new room.
  void advance(std::unique_lock<std::mutex> lock) {
    if (!started_) return;
    if (host_.closing && !ending_) ending_ = {grpc::UNAVAILABLE, "the node is stopping"};
    send_or_finish();
    const bool has_room =
        unanswered_ < host_.limits.stream_calls && held_bytes_ < host_.limits.stream_bytes;
    if (!reading_ && !ending_ && has_room) {
      reading_ = host_.has_room();
      reading_ ? stream_.Read(&incoming_, &read_) : host_.resume_later(*this);
    }
    if (!finished_ || reading_) return;
    lock.unlock();
    --host_.streams;
    host_.destroy(*this);
  }

  void queue_reply(Call& call) {
    // Calls that were read together may all have large results, which not reading cannot prevent.
    if (held_bytes_ > host_.limits.stream_reply_bytes) drop_large_result(call);
    if (unsent_.empty() || unsent_.back().size() + call.value.size() > wire::kBatchBytes) {
      unsent_.push_back(std::exchange(spare_buffer_, {}));
    }
    const size_t before = unsent_.back().size();
    wire::append_to_batch(unsent_.back(), reply_of(call));
    held_bytes_ += unsent_.back().size() - before;
  }

  void send_or_finish() {
    if (writing_ || finishing_) return;
    if (!unsent_.empty()) {
      Buffer replies = std::move(unsent_.front());
      unsent_.pop_front();
      writing_ = true;
      held_bytes_ -= replies.size();
      stream_.Write(to_message(replies), &written_);
      replies.clear();
      if (replies.capacity() <= wire::kBatchBytes) spare_buffer_ = std::move(replies);
    } else if (ending_ && unanswered_ == 0) {
      finishing_ = true;
      stream_.Finish(*ending_, &finish_sent_);
    }
  }

  std::unique_ptr<CallBatch> spare_batch() {
    if (spare_batches_.empty()) return std::make_unique<CallBatch>();
    std::unique_ptr<CallBatch> batch = std::move(spare_batches_.back());
    spare_batches_.pop_back();
    spare_bytes_ -= batch->reserved_bytes();
    return batch;
  }

  void recycle(std::unique_ptr<CallBatch> batch) {
    held_bytes_ -= batch->used_bytes();
    host_.bytes -= batch->used_bytes();
    if (spare_bytes_ + batch->reserved_bytes() > kMaxSpareBytes) return;
    spare_bytes_ += batch->reserved_bytes();
    spare_batches_.push_back(std::move(batch));
  }

  grpc::ServerAsyncReaderWriter<grpc::ByteBuffer, grpc::ByteBuffer> stream_{&context_};
  Completion accepted_ = [this](bool ok) { on_accepted(ok); };
  Completion read_ = [this](bool ok) { on_read(ok); };
  Completion written_ = [this](bool ok) { on_written(ok); };
  Completion finish_sent_ = [this](bool /*ok*/) { on_finished(); };

  bool started_ = false;
  bool reading_ = false;
  bool writing_ = false;
  bool broken_ = false;                 // Replies can no longer be sent.
  std::optional<grpc::Status> ending_;  // Set once it takes no more calls.
  bool finishing_ = false;
  bool finished_ = false;

  size_t unanswered_ = 0;
  size_t held_bytes_ = 0;
  std::deque<Buffer> unsent_;
  Buffer spare_buffer_;
  std::vector<std::unique_ptr<CallBatch>> spare_batches_;
  size_t spare_bytes_ = 0;
};

}  // namespace tactus::service
