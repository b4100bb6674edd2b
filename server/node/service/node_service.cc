#include "server/node/service/node_service.h"

#include <grpcpp/alarm.h>
#include <grpcpp/ext/proto_server_reflection_plugin.h>
#include <pthread.h>

#include <algorithm>
#include <thread>
#include <unordered_map>

#include "common/rpc/rpc.h"
#include "server/memory/memory_budget.h"
#include "server/node/service/exchanges.h"
#include "server/node/service/health.h"

namespace tactus {
namespace {

using service::Completion;
using service::Exchange;

// How often streams that wait for the node's room look for it.
constexpr int kRoomPollMs = 1;
// How often the service reports its memory, and looks for unread replies and idle buffers.
constexpr int kReviewMs = 100;
// What gRPC takes in for a stream that is not being read. Left to itself, it raises this to many
// megabytes.
constexpr int kLookaheadBytes = 256 << 10;
// How long a stopping service tries to send its last replies.
constexpr Duration kLastReplies = std::chrono::milliseconds(500);

gpr_timespec after_ms(int milliseconds) {
  return gpr_time_add(gpr_now(GPR_CLOCK_MONOTONIC),
                      gpr_time_from_millis(milliseconds, GPR_TIMESPAN));
}

class GrpcService final : public NodeService, private service::Host {
 public:
  GrpcService(CallSink& sink, const ServiceLimits& bounds, Gatekeeper judge, MemoryBudget* memory)
      : Host(bounds), sink_(&sink), memory_(memory) {
    gatekeeper = std::move(judge);
  }

  Result<void> listen(const std::string& address) {
    grpc::reflection::InitProtoReflectionServerBuilderPlugin();
    grpc::ServerBuilder builder;
    builder.RegisterService(&database);
    builder.RegisterService(&health_);
    builder.AddChannelArgument(GRPC_ARG_HTTP2_BDP_PROBE, 0);
    builder.AddChannelArgument(GRPC_ARG_HTTP2_STREAM_LOOKAHEAD_BYTES, kLookaheadBytes);
    queue = builder.AddCompletionQueue();
    TACTUS_TRY_ASSIGN(server_, start_server(builder, address, gatekeeper.credentials(), &port_));
    await<service::SingleCall>();
    await<service::BatchStream>();
    thread_ = std::thread([this] { serve(); });
    return {};
  }

  ~GrpcService() override {
    if (server_ != nullptr) {
      stop();
      health_.close();
      while (calls > 0) std::this_thread::sleep_for(std::chrono::milliseconds(kRoomPollMs));
      grpc::Alarm alarm;
      Completion close = [this](bool /*ok*/) { end_exchanges(); };
      alarm.Set(queue.get(), gpr_inf_past(GPR_CLOCK_MONOTONIC), &close);
      server_->shut_down(kLastReplies);
      thread_.join();
    }
    queue->Shutdown();
    void* tag = nullptr;
    for (bool ok = false; queue->Next(&tag, &ok);) {
    }
  }

  uint16_t port() const override { return static_cast<uint16_t>(port_); }

  void set_serving(bool serving) override { health_.set_serving(serving); }

  void stop() override {
    set_serving(false);
    const std::lock_guard lock(sink_mutex_);
    sink_ = nullptr;
    memory_ = nullptr;
  }

 private:
  void serve() {
    pthread_setname_np(pthread_self(), "service");
    gpr_timespec next_review = after_ms(kReviewMs);
    while (!closing || !exchanges_.empty()) {
      void* tag = nullptr;
      bool ok = false;
      const gpr_timespec until = waiting_for_room_.empty() ? next_review : after_ms(kRoomPollMs);
      const bool completed = queue->AsyncNext(&tag, &ok, until) == grpc::CompletionQueue::GOT_EVENT;
      if (completed) (*static_cast<Completion*>(tag))(ok);
      if (gpr_time_cmp(gpr_now(GPR_CLOCK_MONOTONIC), next_review) >= 0) {
        review();
        next_review = after_ms(kReviewMs);
      }
      while (!waiting_for_room_.empty() && has_room()) {
        Exchange* const exchange = waiting_for_room_.front();
        waiting_for_room_.pop_front();
        exchanges_.at(exchange).waiting_for_room = false;
        exchange->resume();
      }
    }
  }

  void review() {
    const Instant now = host_clock().now();
    const bool is_full = !has_room() || !replies.has_room();
    for (const auto& [exchange, entry] : exchanges_) exchange->review(now, is_full);
    std::erase_if(unary_clients_, [](const auto& entry) { return entry.second.use_count() == 1; });
    const std::lock_guard lock(sink_mutex_);
    if (memory_ == nullptr) return;
    memory_->set(MemoryUse::kRequests, requests.bytes() + spare_bytes);
    memory_->set(MemoryUse::kReplies, replies.bytes());
  }

  std::shared_ptr<service::Accounts> accounts_of(const std::string& peer) override {
    std::shared_ptr<service::Accounts>& accounts = unary_clients_[peer];
    if (accounts == nullptr) accounts = std::make_shared<service::Accounts>(requests, replies);
    return accounts;
  }

  void end_exchanges() {
    closing = true;
    std::vector<Exchange*> all;
    all.reserve(exchanges_.size());
    for (const auto& [exchange, entry] : exchanges_) all.push_back(exchange);
    for (Exchange* const exchange : all) exchange->resume();
  }

  template <typename Kind>
  void await() {
    auto exchange = std::make_unique<Kind>(static_cast<Host&>(*this));
    Exchange* const key = exchange.get();
    exchanges_[key].exchange = std::move(exchange);
  }

  void accept_call() override { await<service::SingleCall>(); }

  bool accept_stream() override {
    await<service::BatchStream>();
    return ++streams <= limits.streams;
  }

  void resume_later(Exchange& exchange) override {
    if (!std::exchange(exchanges_.at(&exchange).waiting_for_room, true)) {
      waiting_for_room_.push_back(&exchange);
    }
  }

  void destroy(Exchange& exchange) override {
    if (exchanges_.at(&exchange).waiting_for_room) std::erase(waiting_for_room_, &exchange);
    exchanges_.erase(&exchange);
  }

  void dispatch(CallBatch& batch, ClientAccount& account) override {
    CallOwner& owner = *batch.calls().front().owner;
    calls += batch.calls().size();
    to_run_.clear();
    refused_.clear();
    {
      const std::lock_guard lock(sink_mutex_);
      for (Call& call : batch.calls()) {
        call.replies = &account;
        if (sink_ == nullptr && !call.error) {
          refuse(call, {ErrorCode::kUnavailable, "the node is stopping"}, Refusal::kWrongNode);
        }
        (call.error ? refused_ : to_run_).push_back(&call);
      }
      if (!to_run_.empty()) sink_->submit(to_run_);
    }
    if (!refused_.empty()) owner.on_replies(refused_);
  }

  struct Owned {
    std::unique_ptr<Exchange> exchange;
    bool waiting_for_room = false;
  };

  std::mutex sink_mutex_;
  CallSink* sink_;        // Null once stopped.
  MemoryBudget* memory_;  // Null once stopped.
  int port_ = 0;
  service::Health health_;
  std::unique_ptr<RpcServer> server_;
  std::thread thread_;

  // The queue's thread's own.
  std::unordered_map<Exchange*, Owned> exchanges_;
  std::unordered_map<std::string, std::shared_ptr<service::Accounts>> unary_clients_;  // By peer.
  std::deque<Exchange*> waiting_for_room_;
  std::vector<Call*> to_run_;
  std::vector<Call*> refused_;
};

}  // namespace

// Half of the allowance is for replies, and half for requests and spare buffers. One stream may
// have a quarter of each, so it takes four that are not read to fill the node.
ServiceLimits ServiceLimits::for_memory_limit(uint64_t limit) {
  const size_t half = allowance::calls(limit) / 2;
  ServiceLimits limits;
  limits.spare_bytes = std::min(limits.spare_bytes, half / 4);
  limits.node_bytes = std::min(limits.node_bytes, half - limits.spare_bytes);
  limits.stream_bytes = std::min(limits.stream_bytes, limits.node_bytes / 4);
  limits.node_reply_bytes = std::min(limits.node_reply_bytes, half);
  limits.stream_reply_bytes = limits.node_reply_bytes / 4;
  return limits;
}

Result<std::unique_ptr<NodeService>> NodeService::start(const std::string& address, CallSink& sink,
                                                        const ServiceLimits& limits,
                                                        Gatekeeper gatekeeper,
                                                        MemoryBudget* memory) {
  auto service = std::make_unique<GrpcService>(sink, limits, std::move(gatekeeper), memory);
  TACTUS_TRY(service->listen(address));
  return std::unique_ptr<NodeService>(std::move(service));
}

}  // namespace tactus
