// A coordinator's connections to the nodes.
#pragma once

#include <cstdint>

#include "common/clock.h"

namespace tactus {

namespace control {
class CoordinatorMessage;
class NodeMessage;
}  // namespace control

// Identifies one stream from a node. A channel numbers its streams from 1 upwards; 0 means none.
enum class ConnectionId : uint64_t {};

// Messages may be lost. Everything but wake() is for one thread.
class NodeChannel {
 public:
  enum class Event { kNothing, kMessage, kClosed };

  virtual ~NodeChannel() = default;

  // Never blocks. Fills `connection`, and `message` for kMessage. Nothing follows a kClosed on the
  // same connection.
  virtual Event receive(ConnectionId& connection, control::NodeMessage& message) = 0;

  // Never blocks; drops the message if the connection has ended.
  virtual void send(ConnectionId connection, const control::CoordinatorMessage& message) = 0;

  // Ends the connection after what was sent on it, so that its node tries the next coordinator.
  virtual void close(ConnectionId connection) = 0;

  // Sleeps until receive() has something, wake() is called, or the timeout.
  virtual void wait(Duration timeout) = 0;

  // Any thread. Ends the current wait(), or else the next.
  virtual void wake() = 0;
};

}  // namespace tactus
