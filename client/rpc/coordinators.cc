#include "client/rpc/coordinators.h"

#include <grpcpp/grpcpp.h>

#include <algorithm>
#include <mutex>
#include <set>
#include <thread>

#include "common/log.h"
#include "common/rpc/rpc.h"
#include "common/rpc/tls_probe.h"
#include "tactus/v1/admin.grpc.pb.h"

namespace tactus {
namespace {

using namespace std::chrono_literals;

constexpr Duration kLongestWait = 24h;
constexpr Duration kPauseBetweenTries = 50ms;
// Once a follower has answered, how long a leader may still take.
constexpr Duration kLeaderGrace = 1s;

gpr_timespec after(Duration timeout) {
  return gpr_time_add(gpr_now(GPR_CLOCK_MONOTONIC),
                      gpr_time_from_nanos(std::min(timeout, kLongestWait).count(), GPR_TIMESPAN));
}

NodeStatus from_proto(const v1::NodeStatus& node) {
  return {
      .id = node.id(),
      .state = node.state(),
      .pid = node.pid(),
      .data_dir = node.data_dir(),
      .address = node.address(),
      .region = node.region(),
      .clock_offset_ns = node.clock_offset_ns(),
      .clock_drift_ppm = node.clock_drift_ppm(),
      .clock_error_ns =
          node.has_clock_error_ns() ? std::optional(node.clock_error_ns()) : std::nullopt,
      .memory_bytes = node.memory_bytes(),
      .commits = node.commits(),
      .conflicts = node.conflicts(),
      .progress = node.progress(),
      .messages = node.messages(),
      .remote_ops = node.remote_ops(),
      .round_trips = node.round_trips(),
      .verb_reads = node.verb_reads(),
      .verb_cases = node.verb_cases(),
      .verb_sends = node.verb_sends(),
      .verb_fences = node.verb_fences(),
      .doorbells = node.doorbells(),
      .conflicts_by_cause = {node.conflicts_by_cause().begin(), node.conflicts_by_cause().end()},
      .memory_limit_bytes = node.memory_limit_bytes(),
      .resident_bytes = node.resident_bytes(),
      .memory_by_use = {node.memory_by_use().begin(), node.memory_by_use().end()}};
}

ClusterStatus from_proto(const v1::ClusterStatus& message) {
  ClusterStatus status{.cluster_id = message.cluster_id(),
                       .leader = message.leader(),
                       .serving = message.serving(),
                       .healthy = message.healthy(),
                       .problem = message.problem(),
                       .view = message.view(),
                       .committed_epoch = message.committed_epoch(),
                       .protocol = message.protocol(),
                       .fabric = message.fabric(),
                       .replicas = message.replicas(),
                       .workers = message.workers()};
  for (const v1::CoordinatorStatus& coordinator : message.coordinators()) {
    status.coordinators.push_back({coordinator.address(), coordinator.pid(), coordinator.leader()});
  }
  for (const v1::NodeStatus& node : message.nodes()) status.nodes.push_back(from_proto(node));
  for (const v1::PartitionStatus& partition : message.partitions()) {
    status.partitions.push_back({partition.primary(),
                                 {partition.backups().begin(), partition.backups().end()},
                                 {partition.rebuilding().begin(), partition.rebuilding().end()}});
  }
  for (const v1::Warning& warning : message.warnings()) {
    status.warnings.push_back({warning.kind(), warning.node(), warning.message()});
  }
  return status;
}

std::string describe(const grpc::Status& status) {
  if (status.error_code() == grpc::DEADLINE_EXCEEDED) return "it did not answer in time";
  if (status.error_code() == grpc::UNIMPLEMENTED) {
    return "it is not a Tactus coordinator, though it may be a node";
  }
  // gRPC buries these causes in a long message, so each is picked out and said plainly.
  constexpr std::pair<std::string_view, std::string_view> kPlainly[] = {
      {"Connection refused", "nothing is listening there"},
      {"No route to host", "there is no route to that host"},
      {"Network is unreachable", "there is no route to that network"},
      {"DNS resolution failed", "its name cannot be resolved"},
      {"http1.x server", "it is a web server, such as a live page or metrics"}};
  for (const auto& [sign, cause] : kPlainly) {
    if (status.error_message().find(sign) != std::string::npos) return std::string(cause);
  }
  return status.error_message();
}

// One coordinator's part in status().
struct StatusCall {
  std::shared_ptr<v1::Admin::Stub> stub;
  grpc::ClientContext context;
  std::unique_ptr<grpc::ClientAsyncResponseReader<v1::ClusterStatus>> rpc;
  v1::ClusterStatus answer;
  grpc::Status status;
};

class GrpcCoordinators final : public Coordinators {
 public:
  GrpcCoordinators(std::vector<std::string> addresses, Credentials credentials)
      : addresses_(std::move(addresses)),
        credentials_(std::move(credentials)),
        stubs_(addresses_.size()) {}

  Result<ClusterStatus> status(Duration timeout) override {
    TACTUS_TRY_ASSIGN(Answer answer, ask_all(timeout));
    return std::move(answer.status);
  }

  Result<void> add_node(uint32_t node, Duration timeout) override {
    return ask_leader(&v1::Admin::Stub::AddNode, node, timeout);
  }

  Result<void> remove_node(uint32_t node, Duration timeout) override {
    return ask_leader(&v1::Admin::Stub::RemoveNode, node, timeout);
  }

  void cancel() override {
    const std::lock_guard lock(mutex_);
    cancelled_ = true;
    for (std::vector<StatusCall>* const round : rounds_) cancel_all(*round);
  }

 private:
  using NodeMethod = grpc::Status (v1::Admin::Stub::*)(grpc::ClientContext*, const v1::NodeRequest&,
                                                       v1::NodeReply*);
  struct Answer {
    ClusterStatus status;
    std::shared_ptr<v1::Admin::Stub> from;
  };

  static void cancel_all(std::vector<StatusCall>& round) {
    for (StatusCall& call : round) call.context.TryCancel();
  }

  Result<Answer> ask_all(Duration timeout) {
    grpc::CompletionQueue queue;
    std::vector<StatusCall> round(addresses_.size());
    start(round, queue, timeout);
    const StatusCall* const best = collect(round, queue);

    std::unique_lock lock(mutex_);
    rounds_.erase(&round);
    std::string causes;
    for (size_t i = 0; i < round.size(); ++i) {
      const grpc::Status& status = round[i].status;
      if (status.ok() || status.error_code() == grpc::CANCELLED) continue;
      // A channel that has failed goes on failing calls until its back-off ends; a new one does
      // not.
      stubs_[i].reset();
      causes += fmt::format("; {}: {}", addresses_[i], describe(status));
    }
    if (best != nullptr) return Answer{from_proto(best->answer), best->stub};
    lock.unlock();
    for (size_t i = 0; i < round.size(); ++i) {
      if (const std::optional<std::string> refusal = find_refusal(addresses_[i], round[i].status)) {
        return Error{ErrorCode::kPermissionDenied,
                     fmt::format("cannot use the coordinator at {}: {}", addresses_[i], *refusal)};
      }
    }
    return Error{ErrorCode::kUnavailable,
                 fmt::format("cannot reach a coordinator{}; check the address and that the cluster "
                             "is running ('tactus up' starts one on this host)",
                             causes)};
  }

  // Says why, if the failure is one of credentials, which trying again will not mend.
  std::optional<std::string> find_refusal(const std::string& address,
                                          const grpc::Status& status) const {
    if (status.error_code() == grpc::PERMISSION_DENIED) return status.error_message();
    if (status.error_code() != grpc::UNAVAILABLE) return std::nullopt;
    // Skip the TLS probe where nothing answered. It would find nothing either, and takes time.
    for (const char* silence : {"refused", "timed out", "Timeout", "No route", "DNS"}) {
      if (status.error_message().find(silence) != std::string::npos) return std::nullopt;
    }
    return find_tls_problem(address, credentials_);
  }

  void start(std::vector<StatusCall>& round, grpc::CompletionQueue& queue, Duration timeout) {
    const std::lock_guard lock(mutex_);
    for (size_t i = 0; i < round.size(); ++i) {
      if (stubs_[i] == nullptr)
        stubs_[i] = v1::Admin::NewStub(make_channel(addresses_[i], credentials_));
      StatusCall& call = round[i];
      call.stub = stubs_[i];
      call.context.set_deadline(after(timeout));
      call.rpc = call.stub->AsyncGetStatus(&call.context, {}, &queue);
      call.rpc->Finish(&call.answer, &call.status, &call);
    }
    rounds_.insert(&round);
    if (cancelled_) cancel_all(round);
  }

  // Waits until every call has ended, and returns the one with the best answer; null if none.
  static const StatusCall* collect(std::vector<StatusCall>& round, grpc::CompletionQueue& queue) {
    const StatusCall* best = nullptr;
    gpr_timespec until = gpr_inf_future(GPR_CLOCK_MONOTONIC);
    void* tag = nullptr;
    bool ok = false;
    queue.Shutdown();
    while (queue.AsyncNext(&tag, &ok, until) == grpc::CompletionQueue::GOT_EVENT) {
      const auto* const call = static_cast<const StatusCall*>(tag);
      if (!call->status.ok()) continue;
      best = call;
      if (best->answer.leader()) break;
      until = after(kLeaderGrace);
    }
    cancel_all(round);
    while (queue.Next(&tag, &ok)) {
    }
    return best;
  }

  Result<void> ask_leader(NodeMethod method, uint32_t node, Duration timeout) {
    const Instant deadline = host_clock().now() + std::min(timeout, kLongestWait);
    while (true) {
      Result<void> done = ask_leader_once(method, node, deadline);
      if (done.ok() || done.error().code != ErrorCode::kUnavailable ||
          host_clock().now() + 2 * kPauseBetweenTries >= deadline) {
        return done;
      }
      std::this_thread::sleep_for(kPauseBetweenTries);
    }
  }

  Result<void> ask_leader_once(NodeMethod method, uint32_t node, Instant deadline) {
    TACTUS_TRY_ASSIGN(const Answer leader, ask_all(deadline - host_clock().now()));
    grpc::ClientContext context;
    context.set_deadline(after(deadline - host_clock().now()));
    v1::NodeRequest request;
    request.set_node(node);
    v1::NodeReply reply;
    const grpc::Status status = (*leader.from.*method)(&context, request, &reply);
    switch (status.error_code()) {
      case grpc::OK:
        return {};
      case grpc::UNAVAILABLE:
        return Error{ErrorCode::kUnavailable, status.error_message()};
      case grpc::DEADLINE_EXCEEDED:
        return Error{ErrorCode::kUnknownOutcome,
                     "the coordinator did not answer in time; the status shows whether it acted"};
      case grpc::PERMISSION_DENIED:
      case grpc::UNAUTHENTICATED:
        return Error{ErrorCode::kPermissionDenied, status.error_message()};
      default:
        return Error{ErrorCode::kInvalidArgument, status.error_message()};
    }
  }

  const std::vector<std::string> addresses_;
  const Credentials credentials_;
  std::mutex mutex_;
  std::vector<std::shared_ptr<v1::Admin::Stub>> stubs_;
  std::set<std::vector<StatusCall>*> rounds_;
  bool cancelled_ = false;
};

}  // namespace

std::unique_ptr<Coordinators> Coordinators::create(std::vector<std::string> addresses,
                                                   Credentials credentials) {
  return std::make_unique<GrpcCoordinators>(std::move(addresses), std::move(credentials));
}

}  // namespace tactus
