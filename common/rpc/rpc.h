// The one place that makes the daemons' gRPC channels and servers, so that all behave alike.
#pragma once

#include <memory>
#include <string>

#include "common/clock.h"
#include "common/rpc/gatekeeper.h"
#include "tactus/result.h"

namespace grpc {
class Channel;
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

// A gRPC server behind a Listener.
class RpcServer {
 public:
  virtual ~RpcServer() = default;

  // Closes the port, and cancels the calls that have not ended after `grace`.
  virtual void shut_down(Duration grace) = 0;
};

// Starts the services and queues of `builder` on HOST:PORT. A port in use is an error. Port 0 picks
// a free one, which is stored in `bound_port`. With credentials, it takes only callers that have a
// certificate from their authorities. A caller that has been silent for `keepalive` is pinged, and
// loses its connection unless it answers within twice that. (An idle client of gRPC's own library
// looks at its connections only every 5 s.) From now on, gRPC's log goes through common/log.h.
Result<std::unique_ptr<RpcServer>> start_server(
    grpc::ServerBuilder& builder, const std::string& address, const Credentials& credentials,
    int* bound_port = nullptr, std::chrono::milliseconds keepalive = std::chrono::seconds(5));

// What the caller of an RPC may do. Fails with kPermissionDenied if that is less than `needed`.
Result<Privilege> admit_caller(const Gatekeeper& gatekeeper, const grpc::ServerContext& context,
                               Privilege needed = Privilege::kReadOnly);

}  // namespace tactus
