#include "common/rpc/rpc.h"

#include <absl/synchronization/mutex.h>
#include <grpc/support/log.h>
#include <grpcpp/create_channel.h>
#include <grpcpp/security/credentials.h>
#include <grpcpp/security/server_credentials.h>
#include <grpcpp/server.h>
#include <grpcpp/server_builder.h>
#include <netdb.h>
#include <sys/socket.h>
#include <unistd.h>

#include <cerrno>
#include <system_error>

#include "common/log.h"

namespace tactus {
namespace {

constexpr int kReconnectMs = 100;
constexpr int kConnectTimeoutMs = 2000;
constexpr int kResolveAgainMs = 1000;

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

// gRPC gives no cause when it cannot listen, and is content with one of a name's addresses even if
// another process has the others.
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

void log_for_grpc(gpr_log_func_args* entry) {
  if (entry->severity == GPR_LOG_SEVERITY_ERROR) {
    log_warning("gRPC: {}", entry->message);
  } else {
    log_debug("gRPC: {}", entry->message);
  }
}

}  // namespace

std::shared_ptr<grpc::Channel> make_channel(const std::string& address) {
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
  return grpc::CreateCustomChannel("dns:///" + address, grpc::InsecureChannelCredentials(),
                                   arguments);
}

Result<std::unique_ptr<grpc::Server>> start_server(grpc::ServerBuilder& builder,
                                                   const std::string& address, int* bound_port) {
  TACTUS_TRY(check_port(address));
  gpr_set_log_function(log_for_grpc);
  // Debian's Abseil otherwise records the order of every lock that gRPC takes, in one global graph.
  absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);
  builder.AddChannelArgument(GRPC_ARG_ALLOW_REUSEPORT, 0);
  builder.SetMaxReceiveMessageSize(kMaxRpcBytes);
  builder.AddListeningPort(address, grpc::InsecureServerCredentials(), bound_port);
  std::unique_ptr<grpc::Server> server = builder.BuildAndStart();
  if (server == nullptr) return cannot_listen(address, "gRPC refused it; see the log above");
  return server;
}

}  // namespace tactus
