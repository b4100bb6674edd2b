// tactus node add and tactus node remove. Each returns a line for standard output.
#pragma once

#include <string>

#include "common/clock.h"
#include "tactus/client.h"

namespace tactus::cli {

struct ResizeRequest {
  // When adding with `dir`, zero picks a number that the cluster has never used.
  unsigned node = 0;
  // If set, the command also starts or stops the daemon, and keeps DIR/cluster.toml in step.
  std::string dir;
  Duration wait_limit{};
  std::string zone;          // Of a node that is made in `dir`.
  bool accept_loss = false;  // Removing a node may give up partitions that only it had.
};

// add_node() and remove_node() return once the partitions have moved. If one is interrupted, it can
// be run again.
Result<std::string> add_node(Client& client, const ResizeRequest& request);
Result<std::string> remove_node(Client& client, const ResizeRequest& request);

}  // namespace tactus::cli
