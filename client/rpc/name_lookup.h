// Finds the socket addresses of a HOST:PORT, without making its caller wait.
#pragma once

#include <sys/socket.h>

#include <memory>
#include <vector>

#include "common/config/units.h"
#include "tactus/result.h"

namespace tactus {

struct Endpoint {
  sockaddr_storage address{};
  socklen_t length = 0;
};

// An IP address is done at once. A name is looked up on a thread that ends by itself, so destroying
// this never waits for a name server.
class NameLookup {
 public:
  explicit NameLookup(const Address& server);

  // Null until the lookup is done.
  const Result<std::vector<Endpoint>>* result() const;

 private:
  struct State;

  std::shared_ptr<State> state_;
};

}  // namespace tactus
