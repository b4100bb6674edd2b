#include "server/coordinator/metadata/etcd_client.h"

#include <grpcpp/channel.h>
#include <grpcpp/client_context.h>

#include "common/ids.h"
#include "common/log.h"
#include "common/rpc/rpc.h"
#include "etcd/etcd.grpc.pb.h"

namespace tactus {
namespace {

namespace etcd = etcdserverpb;

class TimedContext : public grpc::ClientContext {
 public:
  explicit TimedContext(Duration timeout) {
    set_deadline(gpr_time_add(gpr_now(GPR_CLOCK_MONOTONIC),
                              gpr_time_from_nanos(timeout.count(), GPR_TIMESPAN)));
    // With this header, an etcd server that is cut off from its peers fails the call at once.
    AddMetadata("hasleader", "true");
  }
};

}  // namespace

EtcdClient::EtcdClient(std::vector<std::string> servers, Duration timeout,
                       const Credentials& credentials)
    : servers_(std::move(servers)), timeout_(timeout), credentials_(credentials) {
  TACTUS_CHECK(!servers_.empty());
  channels_.reserve(servers_.size());
  for (const std::string& server : servers_) channels_.push_back(make_channel(server, credentials));
}

std::shared_ptr<grpc::Channel> EtcdClient::channel(size_t server) {
  const std::lock_guard lock(mutex_);
  return channels_[server];
}

Result<void> EtcdClient::check(const grpc::Status& status, size_t server, std::string_view action) {
  if (status.ok()) return {};
  // A firewall or a relay may have stopped forwarding the connection, which gRPC would keep.
  if (status.error_code() == grpc::DEADLINE_EXCEEDED &&
      channel(server)->GetState(/*try_to_connect=*/false) == GRPC_CHANNEL_READY) {
    const std::lock_guard lock(mutex_);
    channels_[server] = make_channel(servers_[server], credentials_);
  }
  // An idle channel sees its server come back only while something polls it.
  channel(server)->WaitForConnected(
      gpr_time_add(gpr_now(GPR_CLOCK_MONOTONIC), gpr_time_from_millis(10, GPR_TIMESPAN)));
  size_t failed = server;
  current_.compare_exchange_strong(failed, (server + 1) % servers_.size());
  return Error{ErrorCode::kUnavailable,
               fmt::format("cannot {} in etcd at {} ({}); check that etcd runs and has a quorum, "
                           "and that etcd_credentials suits it",
                           action, servers_[server], status.error_message())};
}

Result<std::vector<EtcdClient::Entry>> EtcdClient::range(const std::string& from,
                                                         const std::string& to) {
  const size_t server = current_;
  TimedContext context(timeout_);
  etcd::RangeRequest request;
  request.set_key(from);
  request.set_range_end(to);
  etcd::RangeResponse response;
  TACTUS_TRY(
      check(etcd::KV::Stub(channel(server)).Range(&context, request, &response), server, "read"));
  std::vector<Entry> entries;
  entries.reserve(response.kvs_size());
  for (const etcd::KeyValue& found : response.kvs()) {
    entries.push_back({found.key(), found.value(), static_cast<uint64_t>(found.create_revision()),
                       Lease{found.lease()}});
  }
  return entries;
}

Result<bool> EtcdClient::put_if(const std::string& guard, uint64_t revision, const std::string& key,
                                std::string_view value, Lease lease) {
  const size_t server = current_;
  TimedContext context(timeout_);
  etcd::TxnRequest request;
  etcd::Compare& compare = *request.add_compare();
  compare.set_target(etcd::Compare::CREATE);
  compare.set_key(guard);
  compare.set_create_revision(static_cast<int64_t>(revision));
  etcd::PutRequest& put = *request.add_success()->mutable_request_put();
  put.set_key(key);
  put.set_value(std::string(value));
  put.set_lease(raw(lease));
  etcd::TxnResponse response;
  TACTUS_TRY(
      check(etcd::KV::Stub(channel(server)).Txn(&context, request, &response), server, "write"));
  return response.succeeded();
}

Result<EtcdClient::Lease> EtcdClient::grant(std::chrono::seconds lifetime) {
  const size_t server = current_;
  TimedContext context(timeout_);
  etcd::LeaseGrantRequest request;
  request.set_ttl_seconds(lifetime.count());
  etcd::LeaseState state;
  TACTUS_TRY(check(etcd::Lease::Stub(channel(server)).LeaseGrant(&context, request, &state), server,
                   "take a lease"));
  return Lease{state.id()};
}

Result<Duration> EtcdClient::keep_alive(Lease lease) {
  const size_t server = current_;
  TimedContext context(timeout_);
  etcd::Lease::Stub stub(channel(server));
  const auto stream = stub.LeaseKeepAlive(&context);
  etcd::LeaseName name;
  name.set_id(raw(lease));
  etcd::LeaseState state;
  const bool answered = stream->Write(name) && stream->Read(&state);
  stream->WritesDone();
  grpc::Status status = stream->Finish();
  if (answered) return std::chrono::seconds(std::max<int64_t>(state.ttl_seconds(), 0));
  if (status.ok()) status = {grpc::UNAVAILABLE, "no answer"};
  return check(status, server, "renew a lease").error();
}

Result<void> EtcdClient::revoke(Lease lease) {
  const size_t server = current_;
  TimedContext context(timeout_);
  etcd::LeaseName name;
  name.set_id(raw(lease));
  etcd::LeaseRevokeResponse response;
  const grpc::Status status =
      etcd::Lease::Stub(channel(server)).LeaseRevoke(&context, name, &response);
  if (status.error_code() == grpc::NOT_FOUND) return {};
  return check(status, server, "end a lease");
}

}  // namespace tactus
