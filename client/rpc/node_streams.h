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

  // Any thread, after kOpened, and then only after the kWritten of the batch before.
  virtual void write(std::string_view batch) = 0;

  // Leads to kClosed.
  virtual void cancel() = 0;
};

struct StreamEvent {
  enum class Kind { kOpened, kWritten, kReceived, kClosed };

  Kind kind;
  std::shared_ptr<NodeStream> stream;
  std::string_view bytes;  // A batch of replies, or why it closed. Valid until the next wait().
};

class NodeStreams {
 public:
  static std::unique_ptr<NodeStreams> create(Credentials credentials = {});

  // Each stream must have closed or been cancelled.
  virtual ~NodeStreams() = default;

  // These two are for one thread. Each stream has a connection of its own.
  virtual std::shared_ptr<NodeStream> open(const std::string& address) = 0;
  virtual std::optional<StreamEvent> wait(std::optional<Duration> timeout) = 0;

  // Any thread. Makes this wait(), or the next, return.
  virtual void wake() = 0;
};

}  // namespace tactus
