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
#include "server/node/calls/client_account.h"
#include "server/node/service/call_batch.h"
#include "server/node/service/node_service.h"
#include "tactus/v1/tactus.grpc.pb.h"

namespace tactus::service {

using RawDatabase =
    v1::Database::WithRawMethod_Run<v1::Database::WithRawMethod_RunBatches<v1::Database::Service>>;

// A tag on the completion queue.
using Completion = std::function<void(bool ok)>;

class Exchange;

// What the node holds for one stream, or for all the single calls of one connection.
struct Accounts {
  Accounts(ClientPool& all_requests, ClientPool& all_replies)
      : requests(all_requests), replies(all_replies) {}

  ClientAccount requests;
  ClientAccount replies;
};

// What exchanges share. Only the counts and the pools are for other threads than the queue's.
class Host {
 public:
  explicit Host(const ServiceLimits& bounds) : limits(bounds) {}

  // Counts the calls of a parsed batch, and runs or refuses each.
  virtual void dispatch(CallBatch& batch, ClientAccount& replies) = 0;

  virtual std::shared_ptr<Accounts> accounts_of(const std::string& peer) = 0;
  virtual void accept_call() = 0;
  virtual bool accept_stream() = 0;  // False if the stream just accepted is one too many.
  virtual void resume_later(Exchange& exchange) = 0;
  virtual void destroy(Exchange& exchange) = 0;

  bool has_room() const { return calls < limits.node_calls && requests.has_room(); }

  const ServiceLimits limits;
  Gatekeeper gatekeeper;
  RawDatabase database;
  std::unique_ptr<grpc::ServerCompletionQueue> queue;
  bool closing = false;
  size_t streams = 0;
  std::atomic<size_t> calls = 0;
  ClientPool requests{limits.node_bytes, limits.stream_bytes};
  ClientPool replies{limits.node_reply_bytes, limits.stream_reply_bytes};
  std::atomic<size_t> spare_bytes = 0;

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

  // On the queue's thread, a few times a second. A few clients that do not read could hold all of
  // the node's room for ever, so while it is full they lose their RPCs.
  void review(Instant now, bool node_is_full) {
    const std::lock_guard lock(mutex_);
    drop_idle_buffers();
    unread_since_ = writing_ ? std::min(unread_since_, now) : kNever;
    if (node_is_full && writing_ && now - unread_since_ >= host_.limits.longest_unread)
      context_.TryCancel();
  }

 protected:
  virtual void drop_idle_buffers() {}

  // Frees each slice once it is copied, so that a large message is not held twice.
  static void copy_message(grpc::ByteBuffer& from, Buffer& to) {
    std::vector<grpc::Slice> slices;
    to.clear();
    to.room(from.Length());
    if (!from.Dump(&slices).ok()) return;
    from.Clear();
    for (grpc::Slice& slice : slices) {
      to.put_raw({reinterpret_cast<const char*>(slice.begin()), slice.size()});
      slice = grpc::Slice();
    }
  }

  // Copies a small buffer, which may then be used again, and takes a large one over.
  static grpc::ByteBuffer to_message(Buffer& bytes) {
    if (bytes.capacity() <= kKeptReplyBytes) {
      const grpc::Slice slice(bytes.view().data(), bytes.size());
      return {&slice, 1};
    }
    auto* const owned = new Buffer(std::exchange(bytes, {}));
    const grpc::Slice slice(
        const_cast<char*>(owned->view().data()), owned->size(),
        [](void* buffer) { delete static_cast<Buffer*>(buffer); }, owned);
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

  static constexpr size_t kKeptReplyBytes = size_t{16} << 10;

  Host& host_;
  grpc::ServerContext context_;
  Result<Privilege> caller_ = Privilege::kReadOnly;
  grpc::ByteBuffer incoming_;
  std::mutex mutex_;
  bool writing_ = false;
  size_t writing_bytes_ = 0;
  Instant unread_since_ = kNever;  // When review() first saw the present write.
};

// Database.Run.
class SingleCall final : public Exchange {
 public:
  explicit SingleCall(Host& host) : Exchange(host) {
    host.database.RequestRun(&context_, &incoming_, &responder_, host.queue.get(), host.queue.get(),
                             &accepted_);
  }

  void on_replies(std::span<Call* const> calls) override {
    Call& call = *calls.front();
    Buffer reply;
    wire::append_reply(reply, reply_of(call));
    const std::lock_guard lock(mutex_);
    writing_ = true;
    writing_bytes_ = reply.size();
    accounts_->replies.change(call.charged_bytes, writing_bytes_);
    accounts_->requests.change(batch_.used_bytes() + kRpcBytes, 0);
    batch_ = {};
    responder_.Finish(to_message(reply), grpc::Status::OK, &finished_);
    --host_.calls;
  }

 private:
  static constexpr size_t kRpcBytes = size_t{8} << 10;  // An estimate of gRPC's own for an RPC.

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
    accounts_ = host_.accounts_of(context_.peer());
    const bool has_room = host_.has_room() && (accounts_->requests.within_share() ||
                                               host_.requests.bytes() < host_.limits.node_bytes);
    if (Call& call = batch_.calls().front(); !call.error && !has_room) {
      refuse(call, {ErrorCode::kUnavailable,
                    "the node has all the calls that it can hold; try again, or use RunBatches"});
    }
    accounts_->requests.change(0, batch_.used_bytes() + kRpcBytes);
    host_.dispatch(batch_, accounts_->replies);
  }

  void on_finished() {
    std::unique_lock(mutex_).unlock();  // The worker that replied has let go.
    if (accounts_ != nullptr) accounts_->replies.change(writing_bytes_, 0);
    host_.destroy(*this);
  }

  grpc::ServerAsyncResponseWriter<grpc::ByteBuffer> responder_{&context_};
  CallBatch batch_;
  std::shared_ptr<Accounts> accounts_;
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

  ~BatchStream() override { drop_spare_batches(); }

  void on_replies(std::span<Call* const> calls) override {
    const std::lock_guard lock(mutex_);
    size_t result_bytes = 0;
    size_t reply_bytes = 0;
    for (Call* const answered : calls) {
      auto& call = static_cast<BatchedCall&>(*answered);
      result_bytes += std::exchange(call.charged_bytes, 0);
      if (!broken_) reply_bytes += queue_reply(call);
      if (call.batch->retire(call)) recycle(std::unique_ptr<CallBatch>(call.batch));
    }
    accounts_.replies.change(result_bytes, reply_bytes);
    unanswered_ -= calls.size();
    send_or_finish();
    host_.calls -= calls.size();
  }

  void resume() override { advance(std::unique_lock(mutex_)); }

 private:
  static constexpr size_t kMaxSpareBytes = size_t{4} << 20;
  static constexpr size_t kReplyFieldBytes = 128;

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
    unread_since_ = kNever;
    accounts_.replies.change(std::exchange(writing_bytes_, 0), 0);
    if (!ok) {
      broken_ = true;
      ending_ = grpc::Status::CANCELLED;
      for (const Buffer& replies : unsent_) accounts_.replies.change(replies.size(), 0);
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
    if (!parsed.ok() || batch->calls().empty()) return discard(std::move(batch));
    unanswered_ += batch->calls().size();
    accounts_.requests.change(0, batch->used_bytes());
    lock.unlock();  // Replies may come at once, on this thread.
    host_.dispatch(*batch.release(),
                   accounts_.replies);  // Its calls own it, until the last is retired.
    lock.lock();
  }

  // Every reply leads to a write, so the queue's thread comes here whenever there may be new room.
  void advance(std::unique_lock<std::mutex> lock) {
    if (!started_) return;
    if (host_.closing && !ending_) ending_ = {grpc::UNAVAILABLE, "the node is stopping"};
    send_or_finish();
    const bool has_room = unanswered_ < host_.limits.stream_calls &&
                          accounts_.requests.within_share() &&
                          (accounts_.replies.within_share() || !writing_);
    if (!reading_ && !ending_ && has_room) {
      reading_ = host_.has_room();
      reading_ ? stream_.Read(&incoming_, &read_) : host_.resume_later(*this);
    }
    if (!finished_ || reading_) return;
    lock.unlock();
    --host_.streams;
    host_.destroy(*this);
  }

  // Returns the size of the reply.
  size_t queue_reply(const Call& call) {
    if (unsent_.empty() || unsent_.back().size() + call.value.size() > wire::kBatchBytes) {
      unsent_.push_back(std::exchange(spare_buffer_, {}));
    }
    const size_t before = unsent_.back().size();
    // Growing for the fields that follow a large value would double the buffer.
    unsent_.back().room(call.value.size() + kReplyFieldBytes);
    wire::append_to_batch(unsent_.back(), reply_of(call));
    return unsent_.back().size() - before;
  }

  void send_or_finish() {
    if (writing_ || finishing_) return;
    if (!unsent_.empty()) {
      Buffer replies = std::move(unsent_.front());
      unsent_.pop_front();
      writing_ = true;
      writing_bytes_ = replies.size();
      stream_.Write(to_message(replies), &written_);
      replies.clear();
      spare_buffer_ = std::move(replies);
    } else if (ending_ && unanswered_ == 0) {
      finishing_ = true;
      stream_.Finish(*ending_, &finish_sent_);
    }
  }

  std::unique_ptr<CallBatch> spare_batch() {
    idle_ = false;
    if (spare_batches_.empty()) return std::make_unique<CallBatch>();
    std::unique_ptr<CallBatch> batch = std::move(spare_batches_.back());
    spare_batches_.pop_back();
    return batch;
  }

  void recycle(std::unique_ptr<CallBatch> batch) {
    accounts_.requests.change(batch->used_bytes(), 0);
    if (const size_t more = batch->reserved_bytes() - batch->spare_bytes; more > 0) {
      if (spare_bytes_ + more > kMaxSpareBytes ||
          host_.spare_bytes + more > host_.limits.spare_bytes)
        return discard(std::move(batch));
      batch->spare_bytes += more;
      spare_bytes_ += more;
      host_.spare_bytes += more;
    }
    spare_batches_.push_back(std::move(batch));
  }

  // A batch counts as spare memory from when it is first kept until here, even while it is in use:
  // it may hold far more than its present message.
  void discard(std::unique_ptr<CallBatch> batch) {
    spare_bytes_ -= batch->spare_bytes;
    host_.spare_bytes -= batch->spare_bytes;
  }

  void drop_spare_batches() {
    for (std::unique_ptr<CallBatch>& batch : spare_batches_) discard(std::move(batch));
    spare_batches_.clear();
  }

  void drop_idle_buffers() override {
    if (!std::exchange(idle_, true)) return;
    drop_spare_batches();
    spare_buffer_ = {};
  }

  grpc::ServerAsyncReaderWriter<grpc::ByteBuffer, grpc::ByteBuffer> stream_{&context_};
  Completion accepted_ = [this](bool ok) { on_accepted(ok); };
  Completion read_ = [this](bool ok) { on_read(ok); };
  Completion written_ = [this](bool ok) { on_written(ok); };
  Completion finish_sent_ = [this](bool /*ok*/) { on_finished(); };

  bool started_ = false;
  bool reading_ = false;
  bool idle_ = false;                   // No batch has come since the last review().
  bool broken_ = false;                 // Replies can no longer be sent.
  std::optional<grpc::Status> ending_;  // Set once it takes no more calls.
  bool finishing_ = false;
  bool finished_ = false;

  size_t unanswered_ = 0;
  Accounts accounts_{host_.requests, host_.replies};
  std::deque<Buffer> unsent_;
  Buffer spare_buffer_;
  std::vector<std::unique_ptr<CallBatch>> spare_batches_;
  size_t spare_bytes_ = 0;
};

}  // namespace tactus::service
