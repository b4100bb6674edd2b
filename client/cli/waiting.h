// Waits for a cluster to reach a state, and tells the user what it is doing meanwhile.
#pragma once

#include <functional>
#include <string>
#include <thread>

#include "common/clock.h"
#include "tactus/client.h"

namespace tactus::cli {

// Tests a status for the state that is awaited. It returns "" once that is reached, and otherwise
// says what is still missing. An error ends the wait.
using Obstacle = std::function<Result<std::string>(const Result<ClusterStatus>& status)>;

// Polls the status until there is no obstacle. Fails, with the last obstacle, once no node has
// reported any progress for `wait_limit`.
Result<void> wait_for(Client& client, Duration wait_limit, const Obstacle& obstacle);

// Ends a wait that only an operator's decision could end.
class DeadEndWatch {
 public:
  // Call it once every node has connected. It fails, with the cluster's problem, once that has
  // asked for a command for a second.
  Result<void> check(const ClusterStatus& status);

 private:
  Instant since_ = kNever;
};

// Whether the cluster's problem quotes a command that an operator may have to run.
bool asks_for_command(const ClusterStatus& status);

// Explains a slow call, which would otherwise wait in silence until its deadline. If this object
// lives for a second and the cluster cannot serve, it says why on standard error.
class DelayNotice {
 public:
  explicit DelayNotice(Client& client);

 private:
  std::jthread watcher_;
};

// Says why the cluster is not healthy, or returns "" if it is.
std::string why_unhealthy(const Result<ClusterStatus>& status);

// Null if the node is no member.
const NodeStatus* find_node(const ClusterStatus& status, unsigned id);

}  // namespace tactus::cli
