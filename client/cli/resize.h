// tactus node add and tactus node remove. Each returns a line for standard output.
#pragma once

#include <string>

#include "common/clock.h"
#include "tactus/client.h"

namespace tactus::cli {

struct ResizeRequest {
  unsigned node = 0;  // When adding to a folder, zero takes a number that it has never used.
  // If set, the command also starts or stops the daemon, and keeps DIR/cluster.toml in step.
  std::string dir;
  Duration patience{};
};

// These return once the partitions have moved. If interrupted, they can be run again.
Result<std::string> add_node(Client& client, const ResizeRequest& request);
Result<std::string> remove_node(Client& client, const ResizeRequest& request);

}  // namespace tactus::cli
