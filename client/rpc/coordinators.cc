#include "client/rpc/coordinators.h"

#include <algorithm>
#include <thread>

#include "client/rpc/procedure_totals.h"
#include "client/rpc/unary_calls.h"
#include "common/log.h"
#include "common/rpc/tls_probe.h"
#include "tactus/v1/admin.pb.h"

namespace tactus {
namespace {

using namespace std::chrono_literals;

constexpr Duration kLongestWait = 24h;
constexpr Duration kPauseBetweenTries = 50ms;
// Once a follower has answered, how long a leader may still take.
constexpr Duration kLeaderGrace = 1s;

std::string path_of(std::string_view method) { return fmt::format("/tactus.v1.Admin/{}", method); }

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
      .memory_by_use = {node.memory_by_use().begin(), node.memory_by_use().end()},
      .zone = node.zone()};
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

std::string describe(const RpcStatus& status) {
  if (status.code == RpcCode::kDeadlineExceeded) return "it did not answer in time";
  if (status.code == RpcCode::kUnimplemented) {
    return "it is not a Tactus coordinator, though it may be a node";
  }
  return status.ok() ? "its answer is malformed" : status.message;
}

// The error of a request that changes the cluster.
Error to_error(const RpcStatus& status) {
  switch (status.code) {
    case RpcCode::kUnavailable:
      return {ErrorCode::kUnavailable, status.message};
    case RpcCode::kDeadlineExceeded:
      return {ErrorCode::kUnknownOutcome,
              "the coordinator did not answer in time; the status shows whether it acted"};
    case RpcCode::kPermissionDenied:
    case RpcCode::kUnauthenticated:
      return {ErrorCode::kPermissionDenied, status.message};
    case RpcCode::kNotFound:
      return {ErrorCode::kNotFound, status.message};
    case RpcCode::kUnimplemented:
      return {ErrorCode::kInvalidArgument,
              "the coordinator is of an earlier release, which cannot do this; upgrade it"};
    default:
      return {ErrorCode::kInvalidArgument, status.message};
  }
}

class GrpcCoordinators final : public Coordinators {
 public:
  GrpcCoordinators(std::vector<std::string> addresses, Credentials credentials)
      : credentials_(std::move(credentials)), calls_(std::move(addresses), credentials_) {}

  Result<ClusterStatus> status(Duration timeout) override {
    TACTUS_TRY_ASSIGN(const Answer answer, ask_all(timeout));
    return from_proto(answer.status);
  }

  Result<std::vector<ProcedureStats>> procedure_stats(Duration timeout) override {
    v1::StatusRequest request;
    request.set_procedure_totals(true);
    return gather_procedure_stats([&]() -> Result<v1::ClusterStatus> {
      TACTUS_TRY_ASSIGN(Answer answer, ask_all(timeout, request));
      return std::move(answer.status);
    });
  }

  Result<void> add_node(uint32_t node, Duration timeout) override {
    return change_node("AddNode", node, timeout);
  }

  Result<void> remove_node(uint32_t node, Duration timeout) override {
    return change_node("RemoveNode", node, timeout);
  }

  Result<std::vector<ProcedureInfo>> procedures(Duration timeout) override {
    v1::ProcedureList reply;
    TACTUS_TRY(ask_leader("ListProcedures", v1::ListProceduresRequest(), reply, timeout));
    std::vector<ProcedureInfo> list;
    for (const v1::ProcedureStatus& each : reply.procedures())
      list.push_back({each.name(), each.module(), each.version(), each.enabled(), each.reason()});
    return list;
  }

  Result<void> set_procedure_enabled(std::string_view name, bool enabled,
                                     Duration timeout) override {
    const Instant deadline = host_clock().now() + std::min(timeout, kLongestWait);
    v1::SetProcedureEnabledRequest request;
    request.set_name(std::string(name));
    request.set_enabled(enabled);
    do {
      v1::SetProcedureEnabledReply reply;
      TACTUS_TRY(ask_leader("SetProcedureEnabled", request, reply, deadline - host_clock().now()));
      if (reply.in_force()) return {};
      std::this_thread::sleep_for(kPauseBetweenTries);
    } while (host_clock().now() + kPauseBetweenTries < deadline);
    return Error{ErrorCode::kUnknownOutcome,
                 "the change is recorded, but some node has not heard of it yet; see the status"};
  }

  Result<std::vector<uint32_t>> abandon_node(uint32_t node, Duration timeout) override {
    v1::NodeRequest request;
    request.set_node(node);
    request.set_accept_loss(true);
    v1::NodeReply reply;
    TACTUS_TRY(ask_leader("RemoveNode", request, reply, timeout));
    return std::vector<uint32_t>(reply.lost_partitions().begin(), reply.lost_partitions().end());
  }

  Result<bool> recover(bool accept_loss, Duration timeout) override {
    v1::RecoverRequest request;
    request.set_accept_loss(accept_loss);
    v1::RecoverReply reply;
    TACTUS_TRY(ask_leader("Recover", request, reply, timeout));
    return reply.needed();
  }

  void cancel() override { calls_.cancel(); }

 private:
  using Message = google::protobuf::MessageLite;

  struct Answer {
    v1::ClusterStatus status;
    size_t from = 0;
  };

  Result<Answer> ask_all(Duration timeout, const v1::StatusRequest& request = {}) {
    std::optional<Answer> best;
    const auto weigh = [&](size_t from, std::string_view reply) {
      Answer answer{.from = from};
      if (!answer.status.ParseFromArray(reply.data(), static_cast<int>(reply.size()))) {
        return kLongestWait;
      }
      if (!best || !best->status.leader()) best = std::move(answer);
      return best->status.leader() ? Duration::zero() : kLeaderGrace;
    };
    const std::vector<UnaryAnswer> answers =
        calls_.ask_all(path_of("GetStatus"), request.SerializeAsString(), timeout, weigh);
    if (best) return *std::move(best);

    std::string causes;
    for (size_t i = 0; i < answers.size(); ++i) {
      const std::string& address = calls_.addresses()[i];
      if (const std::optional<std::string> refusal = find_refusal(address, answers[i].status)) {
        return Error{ErrorCode::kPermissionDenied,
                     fmt::format("cannot use the coordinator at {}: {}", address, *refusal)};
      }
      causes += fmt::format("; {}: {}", address, describe(answers[i].status));
    }
    return Error{ErrorCode::kUnavailable,
                 fmt::format("cannot reach a coordinator{}; check the address and that the cluster "
                             "is running ('tactus up' starts one on this host)",
                             causes)};
  }

  // Says why, if the failure is one of credentials, which trying again will not mend.
  std::optional<std::string> find_refusal(const std::string& address,
                                          const RpcStatus& status) const {
    if (status.code == RpcCode::kPermissionDenied) return status.message;
    if (!status.handshake_failed) return std::nullopt;
    const SlowForkGuard guard;
    return find_tls_problem(address, credentials_);
  }

  Result<void> change_node(std::string_view method, uint32_t node, Duration timeout) {
    v1::NodeRequest request;
    request.set_node(node);
    v1::NodeReply reply;
    return ask_leader(method, request, reply, timeout);
  }

  // Calls a method of tactus.v1.Admin, and tries again while no leader is there to answer.
  Result<void> ask_leader(std::string_view method, const Message& request, Message& reply,
                          Duration timeout) {
    const Instant deadline = host_clock().now() + std::min(timeout, kLongestWait);
    while (true) {
      Result<void> done = ask_leader_once(method, request, reply, deadline);
      if (done.ok() || done.error().code != ErrorCode::kUnavailable ||
          host_clock().now() + 2 * kPauseBetweenTries >= deadline) {
        return done;
      }
      std::this_thread::sleep_for(kPauseBetweenTries);
    }
  }

  Result<void> ask_leader_once(std::string_view method, const Message& request, Message& reply,
                               Instant deadline) {
    TACTUS_TRY_ASSIGN(const Answer leader, ask_all(deadline - host_clock().now()));
    const UnaryAnswer answer = calls_.ask(leader.from, path_of(method), request.SerializeAsString(),
                                          deadline - host_clock().now());
    if (!answer.status.ok()) return to_error(answer.status);
    if (reply.ParseFromString(answer.reply)) return {};
    return Error{ErrorCode::kCorrupt, "the coordinator's answer is malformed"};
  }

  const Credentials credentials_;
  UnaryCalls calls_;
};

}  // namespace

std::unique_ptr<Coordinators> Coordinators::create(std::vector<std::string> addresses,
                                                   Credentials credentials) {
  return std::make_unique<GrpcCoordinators>(std::move(addresses), std::move(credentials));
}

}  // namespace tactus
