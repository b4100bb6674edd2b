// A node's public gRPC service: tactus.v1.Database, with health checking and reflection.
#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <string>

#include "common/rpc/gatekeeper.h"
#include "server/node/calls/call.h"
#include "tactus/result.h"

namespace tactus {

class MemoryBudget;

// At a bound on requests the service stops reading, so that gRPC's flow control holds the client
// back; a stream may pass one by the batch that it is reading. At a bound on replies the calls wait
// to be run; a stream may pass one by the results of the calls that are running.
struct ServiceLimits {
  // The limits that keep a node within allowance::calls().
  static ServiceLimits for_memory_limit(uint64_t limit);

  size_t stream_calls = 16384;
  size_t stream_bytes = size_t{32} << 20;        // Requests that have not been answered.
  size_t stream_reply_bytes = size_t{64} << 20;  // Results and replies that have not been sent.
  size_t node_calls = 131072;
  size_t node_bytes = size_t{256} << 20;
  size_t node_reply_bytes = size_t{256} << 20;
  size_t spare_bytes = size_t{64} << 20;  // Buffers that streams keep for their next messages.
  size_t streams = 4096;                  // Beyond this a new stream is refused.
  // While the node has no room, an RPC is cancelled if a reply of it has been unread for so long.
  Duration longest_unread = std::chrono::seconds(2);
};

// To shut down: stop(), then destroy the sink, which answers the calls that it holds, and then
// destroy the service, which sends those answers.
class NodeService {
 public:
  // Listens on HOST:PORT, and serves on a thread of its own. Port 0 picks a free one. Fails, naming
  // the address, if it is in use or is not this host's. It reports to `memory` until stop().
  static Result<std::unique_ptr<NodeService>> start(const std::string& address, CallSink& sink,
                                                    const ServiceLimits& limits = {},
                                                    Gatekeeper gatekeeper = {},
                                                    MemoryBudget* memory = nullptr);

  // Waits until the sink has answered every call that it was given.
  virtual ~NodeService() = default;

  virtual uint16_t port() const = 0;

  // What the health check answers; at first, not serving. Any thread.
  virtual void set_serving(bool serving) = 0;

  // Once this returns the sink is not used again, and new calls are told to go elsewhere.
  virtual void stop() = 0;
};

}  // namespace tactus
