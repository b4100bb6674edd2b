// The operations of the gRPC service tactus.v1.Admin.
#pragma once

#include <cstdint>

#include "tactus/result.h"

namespace tactus {

namespace v1 {
class ClusterStatus;
}

class AdminHandler {
 public:
  virtual ~AdminHandler() = default;

  virtual v1::ClusterStatus status() = 0;

  // add_node() and remove_node() return once the request is recorded; partitions move afterwards.
  // They fail with kUnavailable where another try may succeed, as at a coordinator that does not
  // lead.
  virtual Result<void> add_node(uint32_t node) = 0;
  virtual Result<void> remove_node(uint32_t node) = 0;
};

}  // namespace tactus
