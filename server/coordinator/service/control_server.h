// A coordinator's port: the gRPC services Control and Admin.
#pragma once

#include <memory>
#include <string>

#include "common/rpc/gatekeeper.h"
#include "server/coordinator/service/admin_handler.h"
#include "server/coordinator/service/node_channel.h"
#include "tactus/result.h"

namespace tactus {

// The server has no thread of its own: it runs inside receive() and wait(). An Admin call also ends
// wait().
class ControlServer : public NodeChannel {
 public:
  // Port 0 picks a free one.
  static Result<std::unique_ptr<ControlServer>> listen(const std::string& address,
                                                       Gatekeeper gatekeeper = {});

  virtual int port() const = 0;

  // Answers the Admin calls that have arrived, and says whether there were any.
  virtual bool serve(AdminHandler& handler) = 0;
};

}  // namespace tactus
