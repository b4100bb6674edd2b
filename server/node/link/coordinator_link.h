// A node's connection to the coordinator.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "common/clock.h"

namespace tactus {

struct Credentials;

namespace control {
class CoordinatorMessage;
class NodeMessage;
}  // namespace control

// Reaches whichever coordinator leads, and reconnects by itself. Messages may be lost.
class CoordinatorLink {
 public:
  enum class Event { kNothing, kMessage, kConnected };

  virtual ~CoordinatorLink() = default;

  // Any thread. Never blocks; drops the message while there is no connection.
  virtual void send(const control::NodeMessage& message) = 0;

  // Never blocks. Fills `message` for kMessage. One thread calls receive(), reconnect() and wait().
  virtual Event receive(control::CoordinatorMessage& message) = 0;

  // Drops the connection and tries the next coordinator. Call it when this one has gone silent.
  virtual void reconnect() = 0;

  // Sleeps until receive() has something, wake() is called, or the timeout.
  virtual void wait(Duration timeout) = 0;

  // Any thread. Ends the current wait(), or else the next.
  virtual void wake() = 0;
};

// After `patience` without a message, it tries a second connection to the same coordinator, and
// moves to that if it opens. The coordinator never sees the node without one.
std::unique_ptr<CoordinatorLink> make_grpc_coordinator_link(std::vector<std::string> addresses,
                                                            const Credentials& credentials,
                                                            Duration patience = Duration::max());

}  // namespace tactus
