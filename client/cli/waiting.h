// Waits for a cluster to reach a state, and tells the user what it is doing meanwhile.
#pragma once

#include <functional>
#include <string>
#include <thread>

#include "common/clock.h"
#include "tactus/client.h"

namespace tactus::cli {

// Empty once the state is reached; otherwise what is still missing. An error ends the wait.
using Obstacle = std::function<Result<std::string>(const Result<ClusterStatus>& status)>;

// Gives up, with the last obstacle, once no node has reported any progress for `patience`.
Result<void> wait_for(Client& client, Duration patience, const Obstacle& obstacle);

// A call waits until its deadline for a cluster that is away. If this object lives for a second and
// the cluster cannot serve, it says why on standard error.
class DelayNotice {
 public:
  explicit DelayNotice(Client& client);

 private:
  std::jthread watcher_;
};

// The obstacle to being healthy.
std::string why_unhealthy(const Result<ClusterStatus>& status);

// Null if the node is no member.
const NodeStatus* find_node(const ClusterStatus& status, unsigned id);

}  // namespace tactus::cli
