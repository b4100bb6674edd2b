// The one place that makes gRPC channels and listening ports, so that all behave alike.
#pragma once

#include <memory>
#include <string>

#include "tactus/result.h"

namespace grpc {
class Channel;
class Server;
class ServerBuilder;
}  // namespace grpc

namespace tactus {

// The largest gRPC message, either way.
inline constexpr int kMaxRpcBytes = 64 << 20;

// A channel to HOST:PORT with a connection of its own. It ignores proxy variables, never retries a
// call, and tries a refused connection again every 100 ms.
std::shared_ptr<grpc::Channel> make_channel(const std::string& address);

// Starts the services and queues of `builder` on HOST:PORT. A port in use is an error. Port 0 picks
// a free one, which is stored in `bound_port`. From then on gRPC logs through common/log.h.
Result<std::unique_ptr<grpc::Server>> start_server(grpc::ServerBuilder& builder,
                                                   const std::string& address,
                                                   int* bound_port = nullptr);

}  // namespace tactus
