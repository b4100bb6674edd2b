// Streams of call batches to nodes, with gRPC kept out of sight.
#pragma once

#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "common/clock.h"
#include "common/rpc/credentials.h"

namespace tactus {

class NodeStream {
 public:
  virtual ~NodeStream() = default;

  // Sends a batch. Any thread may call it, but only after the stream's kOpened event, and after the
  // kWritten event of the previous batch.
  virtual void write(std::string_view batch) = 0;

  // The rest are for the thread that calls NodeStreams::wait().

  // Asks for a sign of life, which the node gives however long its calls take.
  virtual void probe() = 0;

  // Changes whenever the connection has shown that it works.
  virtual uint64_t signs_of_life() = 0;

  // Ends the stream. A kClosed event follows.
  virtual void cancel() = 0;
};

struct StreamEvent {
  // kOpened means that the node has answered on the stream's connection.
  enum class Kind { kOpened, kWritten, kReceived, kClosed };

  Kind kind;
  std::shared_ptr<NodeStream> stream;
  std::string_view bytes;  // A batch of replies, or why it closed. Valid until the next wait().
};

class NodeStreams {
 public:
  static std::unique_ptr<NodeStreams> create(const Credentials& credentials = {});

  // No stream may be used after this object is destroyed.
  virtual ~NodeStreams() = default;

  // Only one thread may call open() and wait(). Each stream has a connection of its own.
  virtual std::shared_ptr<NodeStream> open(const std::string& address) = 0;
  virtual std::optional<StreamEvent> wait(std::optional<Duration> timeout) = 0;

  // Makes the current wait(), or else the next, return. Any thread may call it.
  virtual void wake() = 0;
};

}  // namespace tactus
