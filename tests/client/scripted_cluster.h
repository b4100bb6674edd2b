// Real node services and a real Admin service, with the test in place of the engines.
#pragma once

#include <grpcpp/grpcpp.h>

#include <condition_variable>
#include <deque>
#include <functional>
#include <future>
#include <mutex>

#include "common/rpc/rpc.h"
#include "server/node/service/node_service.h"
#include "tactus/client.h"
#include "tactus/v1/admin.grpc.pb.h"
#include "tests/client/checks.h"

namespace tactus {

// Only turns a hang into a failure.
inline constexpr auto kPatience = std::chrono::seconds(60);

inline void answer(Call& call, std::string value = "", uint64_t epoch = 100) {
  call.value = std::move(value);
  call.epoch = Epoch{epoch};
  Call* const calls[] = {&call};
  call.owner->on_replies(calls);
}

inline void answer_error(Call& call, ErrorCode code, bool settled, Refusal refusal = Refusal::kNone,
                         uint64_t epoch = 100) {
  call.error = Error{code, "scripted"};
  call.settled = settled;
  call.refusal = refusal;
  answer(call, "", epoch);
}

// Holds each call for the test to take and answer, unless a script answers it at once.
class ScriptedNode final : public CallSink {
 public:
  explicit ScriptedNode(const ServiceLimits& limits = {})
      : service_(must(NodeService::start("127.0.0.1:0", *this, limits))),
        address_("127.0.0.1:" + std::to_string(service_->port())) {}
  ~ScriptedNode() override { stop(); }

  const std::string& address() const { return address_; }

  // Ends its streams, with no answer to the calls that the client is waiting for.
  void stop() {
    if (service_ == nullptr) return;
    service_->stop();
    while (held() > 0) answer_error(take(), ErrorCode::kUnknownOutcome, false);
    service_.reset();
  }

  void script(std::function<void(Call&)> script) {
    const std::lock_guard lock(mutex_);
    script_ = std::move(script);
  }

  Call& take() {
    std::unique_lock lock(mutex_);
    if (!arrived_.wait_for(lock, kPatience, [&] { return !held_.empty(); })) {
      throw std::runtime_error("no call came");
    }
    Call& call = *held_.front();
    held_.pop_front();
    return call;
  }

  size_t held() {
    const std::lock_guard lock(mutex_);
    return held_.size();
  }

  void submit(std::span<Call* const> calls) override {
    const std::lock_guard lock(mutex_);
    for (Call* const call : calls) {
      call->refusal = Refusal::kNone;
      call->conflicts = 0;
      script_ ? script_(*call) : held_.push_back(call);
    }
    arrived_.notify_all();
  }

 private:
  std::mutex mutex_;
  std::condition_variable arrived_;
  std::deque<Call*> held_;
  std::function<void(Call&)> script_;
  std::unique_ptr<NodeService> service_;
  std::string address_;
};

// Two nodes and two partitions: node 1 leads partition 0, and node 2 partition 1.
class ScriptedCluster final : public v1::Admin::Service {
 public:
  static constexpr uint64_t kFirstEpoch = 7;

  ScriptedCluster() {
    status_.set_cluster_id("first");
    status_.set_leader(true);
    status_.set_serving(true);
    status_.set_committed_epoch(kFirstEpoch);
    for (const uint32_t id : {1, 2}) {
      v1::NodeStatus& node = *status_.add_nodes();
      node.set_id(id);
      node.set_state("up");
      node.set_address((id == 1 ? first : second).address());
      status_.add_partitions()->set_primary(id);
    }
    grpc::ServerBuilder builder;
    builder.RegisterService(this);
    server_ = must(start_server(builder, "127.0.0.1:0", {}, &port_));
  }
  ~ScriptedCluster() override { server_->shut_down({}); }

  std::string address() const { return "127.0.0.1:" + std::to_string(port_); }

  Client connect(ClientOptions options = {.timeout = kPatience}) const {
    options.cluster = address();
    return must(Client::connect(options));
  }

  void change(const std::function<void(v1::ClusterStatus&)>& edit) {
    const std::lock_guard lock(mutex_);
    edit(status_);
    status_.set_view(status_.view() + 1);
  }

  // Node 2 takes over from node 1, whose service goes on as it was.
  void fail_over() {
    change([](v1::ClusterStatus& status) {
      status.mutable_nodes(0)->set_state("down");
      status.mutable_partitions(0)->set_primary(2);
    });
  }

  grpc::Status GetStatus(grpc::ServerContext* /*context*/, const v1::StatusRequest* /*request*/,
                         v1::ClusterStatus* status) override {
    const std::lock_guard lock(mutex_);
    *status = status_;
    return grpc::Status::OK;
  }

  ScriptedNode first;
  ScriptedNode second;

 private:
  std::mutex mutex_;
  v1::ClusterStatus status_;
  int port_ = 0;
  std::unique_ptr<RpcServer> server_;
};

inline std::future<Reply> start_call(Client& client, const CallOptions& options,
                                     CallArgs args = {}) {
  const auto promise = std::make_shared<std::promise<Reply>>();
  client.call_async("work", args, options,
                    [promise](Reply& reply) { promise->set_value(std::move(reply)); });
  return promise->get_future();
}

}  // namespace tactus
