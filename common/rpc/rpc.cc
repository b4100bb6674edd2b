#include "common/rpc/rpc.h"

#include <absl/synchronization/mutex.h>
#include <grpc/grpc_security_constants.h>
#include <grpc/support/log.h>
#include <grpcpp/create_channel.h>
#include <grpcpp/security/credentials.h>
#include <grpcpp/security/server_credentials.h>
#include <grpcpp/server.h>
#include <grpcpp/server_builder.h>
#include <grpcpp/server_context.h>
#include <mutex>

#include "common/log.h"
#include "common/rpc/listener.h"

namespace tactus {
namespace {

constexpr int kReconnectMs = 100;
constexpr int kConnectTimeoutMs = 2000;
constexpr int kResolveAgainMs = 1000;
constexpr Duration kLogWindow = std::chrono::seconds(10);
constexpr int kErrorsPerLogWindow = 3;

constexpr int kHandshakeTimeoutMs = 15'000;
constexpr int kCallersPingGapMs = 500;  // The least between two keepalive pings of a caller.

// Limits the rate of gRPC's errors in the log: a peer with the wrong credentials fails a handshake
// many times a second.
bool may_log_error() {
  static std::mutex mutex;
  static Instant window_ends;
  static int logged = 0;
  const std::lock_guard lock(mutex);
  if (const Instant now = host_clock().now(); now >= window_ends) {
    window_ends = now + kLogWindow;
    logged = 0;
  }
  return logged++ < kErrorsPerLogWindow;
}

void log_for_grpc(gpr_log_func_args* entry) {
  const bool shown = entry->severity == GPR_LOG_SEVERITY_ERROR && may_log_error();
  log_line(shown ? LogLevel::kWarning : LogLevel::kDebug, "gRPC: {}",
           fmt::make_format_args(entry->message));
}

std::shared_ptr<grpc::ChannelCredentials> for_channel(const Credentials& credentials) {
  if (credentials.empty()) return grpc::InsecureChannelCredentials();
  return grpc::SslCredentials({credentials.authorities, credentials.key, credentials.chain});
}

std::shared_ptr<grpc::ServerCredentials> for_server(const Credentials& credentials) {
  if (credentials.empty()) return grpc::InsecureServerCredentials();
  grpc::SslServerCredentialsOptions options(
      GRPC_SSL_REQUEST_AND_REQUIRE_CLIENT_CERTIFICATE_AND_VERIFY);
  options.pem_root_certs = credentials.authorities;
  options.pem_key_cert_pairs.push_back({credentials.key, credentials.chain});
  return grpc::SslServerCredentials(options);
}

using Acceptor = grpc::experimental::ExternalConnectionAcceptor;

// gRPC's own listener takes connections until no descriptor is left, and then never accepts again.
class GuardedServer final : public RpcServer {
 public:
  GuardedServer(std::unique_ptr<grpc::Server> server, std::unique_ptr<Acceptor> acceptor,
                std::unique_ptr<Listener> listener)
      : server_(std::move(server)), acceptor_(std::move(acceptor)), listener_(std::move(listener)) {
    listener_->start([this](int socket) {
      Acceptor::NewConnectionParameters connection;
      connection.fd = socket;
      acceptor_->HandleNewConnection(&connection);
      return true;
    });
  }

  void shut_down(Duration grace) override {
    listener_.reset();
    server_->Shutdown(gpr_time_add(gpr_now(GPR_CLOCK_MONOTONIC),
                                   gpr_time_from_nanos(grace.count(), GPR_TIMESPAN)));
  }

 private:
  const std::unique_ptr<grpc::Server> server_;
  const std::unique_ptr<Acceptor> acceptor_;
  std::unique_ptr<Listener> listener_;
};

}  // namespace

std::shared_ptr<grpc::Channel> make_channel(const std::string& address,
                                            const Credentials& credentials) {
  grpc::ChannelArguments arguments;
  arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  arguments.SetInt(GRPC_ARG_ENABLE_RETRIES, 0);
  arguments.SetInt(GRPC_ARG_USE_LOCAL_SUBCHANNEL_POOL, 1);
  arguments.SetInt(GRPC_ARG_INITIAL_RECONNECT_BACKOFF_MS, kReconnectMs);
  arguments.SetInt(GRPC_ARG_MAX_RECONNECT_BACKOFF_MS, kReconnectMs);
  // Despite its name, this is how long one attempt to connect may take.
  arguments.SetInt(GRPC_ARG_MIN_RECONNECT_BACKOFF_MS, kConnectTimeoutMs);
  arguments.SetInt(GRPC_ARG_DNS_MIN_TIME_BETWEEN_RESOLUTIONS_MS, kResolveAgainMs);
  arguments.SetMaxReceiveMessageSize(kMaxRpcBytes);
  // With the scheme spelt out, a host named "unix" is still a host.
  return grpc::CreateCustomChannel("dns:///" + address, for_channel(credentials), arguments);
}

Result<std::unique_ptr<RpcServer>> start_server(grpc::ServerBuilder& builder,
                                                const std::string& address,
                                                const Credentials& credentials, int* bound_port,
                                                std::chrono::milliseconds keepalive) {
  TACTUS_TRY_ASSIGN(std::unique_ptr<Listener> listener, Listener::bind(address, PortKind::kRpc));
  if (bound_port != nullptr) *bound_port = listener->port();
  gpr_set_log_function(log_for_grpc);
  // Debian's Abseil otherwise records the order of every lock that gRPC takes, in one global graph.
  absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);
  builder.SetMaxReceiveMessageSize(kMaxRpcBytes);
  builder.AddChannelArgument(GRPC_ARG_SERVER_HANDSHAKE_TIMEOUT_MS, kHandshakeTimeoutMs);
  builder.AddChannelArgument(GRPC_ARG_KEEPALIVE_TIME_MS, static_cast<int>(keepalive.count()));
  builder.AddChannelArgument(GRPC_ARG_KEEPALIVE_TIMEOUT_MS,
                             static_cast<int>(2 * keepalive.count()));
  builder.AddChannelArgument(GRPC_ARG_KEEPALIVE_PERMIT_WITHOUT_CALLS, 1);
  builder.AddChannelArgument(GRPC_ARG_HTTP2_MIN_RECV_PING_INTERVAL_WITHOUT_DATA_MS,
                             kCallersPingGapMs);
  std::unique_ptr<Acceptor> acceptor = builder.experimental().AddExternalConnectionAcceptor(
      grpc::ServerBuilder::experimental_type::ExternalConnectionType::FROM_FD,
      for_server(credentials));
  std::unique_ptr<grpc::Server> server = builder.BuildAndStart();
  if (server == nullptr) {
    return Error{ErrorCode::kIo, fmt::format("cannot serve on {}: gRPC refused; see the log above",
                                             quote(address))};
  }
  return std::make_unique<GuardedServer>(std::move(server), std::move(acceptor),
                                         std::move(listener));
}

Result<Privilege> admit_caller(const Gatekeeper& gatekeeper, const grpc::ServerContext& context,
                               Privilege needed) {
  if (gatekeeper.credentials().empty()) return Privilege::kDaemon;
  const std::shared_ptr<const grpc::AuthContext> caller = context.auth_context();
  std::vector<grpc::string_ref> shown;
  if (caller != nullptr) shown = caller->FindPropertyValues(GRPC_X509_PEM_CERT_PROPERTY_NAME);
  TACTUS_TRY_ASSIGN(
      const Privilege privilege,
      gatekeeper.admit(shown.empty() ? std::string_view()
                                     : std::string_view(shown[0].data(), shown[0].size())));
  if (privilege >= needed) return privilege;
  return Error{ErrorCode::kPermissionDenied,
               fmt::format("this needs {} credentials, and these are {}", name_of(needed),
                           name_of(privilege))};
}

}  // namespace tactus
