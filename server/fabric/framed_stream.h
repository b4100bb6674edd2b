// Messages, and READ and CAS served by the owner's CPU, over any ordered stream of bytes.
#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <string_view>

#include "server/fabric/fabric.h"
#include "server/fabric/frames.h"
#include "server/fabric/queues.h"

namespace tactus {

// One end of the stream. The transport carries the bytes of outgoing() to the other end's
// receive().
class FramedStream {
 public:
  // `memory` is this node's, which the peer's requests reach.
  FramedStream(NodeId peer, ExposedMemory memory) : peer_(peer), memory_(memory) {}

  ByteQueue& outgoing() { return outgoing_; }
  const ByteQueue& outgoing() const { return outgoing_; }

  void send(std::string_view head, std::string_view body) {
    char* payload = push_frame(outgoing_, FrameKind::kMessage, head.size() + body.size());
    write_raw(write_raw(payload, head), body);
  }

  // Asks the peer's CPU to perform `ops`, which is not empty. receive() reports the completion.
  void request(std::span<const RemoteOp> ops, uint64_t ticket);

  // Takes the next bytes from the peer, which need not end at a frame's end. After an error the
  // stream must not be used again.
  Result<void> receive(std::string_view piece, FabricEvents& events);

 private:
  // Replies come in the order of the requests, and so need no numbers.
  struct AwaitedResult {
    void* result = nullptr;
    uint32_t size = 0;
    bool ends_request = false;
    bool ends_batch = false;
    uint64_t ticket = 0;
  };

  bool serve(std::string_view request);
  bool complete(std::string_view reply, FabricEvents& events);

  NodeId peer_;
  ExposedMemory memory_;
  ByteQueue outgoing_;
  FrameReader reader_;
  Fifo<AwaitedResult> awaited_;
  std::string refusal_;
};

}  // namespace tactus
