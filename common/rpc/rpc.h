// The one place that makes gRPC channels and listening ports, so that all behave alike.
#pragma once

#include <memory>
#include <string>

#include "common/log.h"
#include "common/rpc/gatekeeper.h"
#include "tactus/result.h"

namespace grpc {
class Channel;
class Server;
class ServerBuilder;
class ServerContext;
}  // namespace grpc

namespace tactus {

// The largest gRPC message, either way.
inline constexpr int kMaxRpcBytes = 64 << 20;

// A channel to HOST:PORT with a connection of its own. It ignores proxy variables, never retries a
// call, and tries a refused connection again every 100 ms.
std::shared_ptr<grpc::Channel> make_channel(const std::string& address,
                                            const Credentials& credentials = {});

// Starts the services and queues of `builder` on HOST:PORT. A port in use is an error. Port 0 picks
// a free one, which is stored in `bound_port`. With credentials, it takes only callers that have a
// certificate from their authorities.
Result<std::unique_ptr<grpc::Server>> start_server(grpc::ServerBuilder& builder,
                                                   const std::string& address,
                                                   const Credentials& credentials,
                                                   int* bound_port = nullptr);

// Fails, with the cause and the remedy, if a server could not listen on HOST:PORT.
Result<void> check_port(const std::string& address);

// What the caller of an RPC may do. Fails with kPermissionDenied if that is less than `needed`.
Result<Privilege> admit_caller(const Gatekeeper& gatekeeper, const grpc::ServerContext& context,
                               Privilege needed = Privilege::kReadOnly);

// Sends gRPC's log through common/log.h from now on. A few of its errors in any ten seconds are
// logged at `level`, and all else as debug. The effect is process-wide, so only programs call this,
// never the client library.
void adopt_grpc_log(LogLevel level);

}  // namespace tactus
