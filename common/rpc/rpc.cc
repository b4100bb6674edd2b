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
#include <netdb.h>
#include <sys/socket.h>
#include <unistd.h>

#include <atomic>
#include <cerrno>
#include <mutex>
#include <system_error>

#include "common/clock.h"

namespace tactus {
namespace {

constexpr int kReconnectMs = 100;
constexpr int kConnectTimeoutMs = 2000;
constexpr int kResolveAgainMs = 1000;
constexpr Duration kLogWindow = std::chrono::seconds(10);
constexpr int kErrorsPerLogWindow = 3;

Error cannot_listen(const std::string& address, std::string_view cause) {
  return {ErrorCode::kIo, fmt::format("cannot listen on {}: {}", quote(address), cause)};
}

// The errno of binding to `candidate`, or zero.
int try_bind(const addrinfo& candidate) {
  const int fd = socket(candidate.ai_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
  if (fd < 0) return errno;
  const int on = 1;
  setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
  const int failure = bind(fd, candidate.ai_addr, candidate.ai_addrlen) == 0 ? 0 : errno;
  close(fd);
  return failure;
}

std::atomic<LogLevel> grpc_error_level = LogLevel::kWarning;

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
  log_line(shown ? grpc_error_level.load() : LogLevel::kDebug, "gRPC: {}",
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

}  // namespace

// Tries each of the name's addresses itself. gRPC gives no cause when it cannot listen, and it
// succeeds if it gets one of the addresses even though another process has the others.
Result<void> check_port(const std::string& address) {
  const size_t colon = address.rfind(':');
  if (colon == std::string::npos) return cannot_listen(address, "write it as HOST:PORT");
  std::string host = address.substr(0, colon);
  if (host.starts_with('[') && host.ends_with(']')) host = host.substr(1, host.size() - 2);

  const addrinfo hints{.ai_flags = AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  if (const int code = getaddrinfo(host.c_str(), &address[colon + 1], &hints, &found); code != 0) {
    return cannot_listen(address, fmt::format("{}; check the address", gai_strerror(code)));
  }
  const std::unique_ptr<addrinfo, decltype(&freeaddrinfo)> owner(found, freeaddrinfo);

  bool usable = false;
  int failure = 0;
  for (const addrinfo* candidate = found; candidate != nullptr; candidate = candidate->ai_next) {
    failure = try_bind(*candidate);
    if (failure == EADDRINUSE) {
      return cannot_listen(address,
                           "the port is in use; stop the process that has it or choose another");
    }
    usable = usable || failure == 0;
  }
  if (usable) return {};
  return cannot_listen(address, fmt::format("{}; choose an address of this host and a port that "
                                            "this user may open",
                                            std::generic_category().message(failure)));
}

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

Result<std::unique_ptr<grpc::Server>> start_server(grpc::ServerBuilder& builder,
                                                   const std::string& address,
                                                   const Credentials& credentials,
                                                   int* bound_port) {
  TACTUS_TRY(check_port(address));
  adopt_grpc_log(LogLevel::kWarning);
  // Debian's Abseil otherwise records the order of every lock that gRPC takes, in one global graph.
  absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);
  builder.AddChannelArgument(GRPC_ARG_ALLOW_REUSEPORT, 0);
  builder.SetMaxReceiveMessageSize(kMaxRpcBytes);
  builder.AddListeningPort(address, for_server(credentials), bound_port);
  std::unique_ptr<grpc::Server> server = builder.BuildAndStart();
  if (server == nullptr) return cannot_listen(address, "gRPC refused it; see the log above");
  return server;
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

void adopt_grpc_log(LogLevel level) {
  grpc_error_level = level;
  gpr_set_log_function(log_for_grpc);
}

}  // namespace tactus
