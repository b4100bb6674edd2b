// A daemon's HTTP port. It only answers GET, and changes nothing.
#pragma once

#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "common/rpc/gatekeeper.h"

namespace tactus {

struct HttpResource {
  std::string path;
  std::string content_type;
  std::function<std::string()> render;  // Called on several threads at once.
};

// Serves on threads of its own until it is destroyed.
class HttpServer {
 public:
  // With credentials it speaks HTTPS, to callers of any role. Null if `address` is empty.
  static Result<std::unique_ptr<HttpServer>> start(const std::string& address,
                                                   const Gatekeeper& gatekeeper,
                                                   std::vector<HttpResource> resources);

  virtual ~HttpServer() = default;
};

}  // namespace tactus
