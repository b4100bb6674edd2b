// tactus up and tactus down. Each returns a line for standard output.
#pragma once

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "client/cli/cluster_folder.h"
#include "common/clock.h"
#include "tactus/client.h"

namespace tactus::cli {

inline constexpr unsigned kDefaultNodes = 3;
inline constexpr unsigned kDefaultPort = 7450;

// Holds only what the user gave, so that a cluster that exists keeps the rest.
struct UpRequest {
  std::string dir;
  std::optional<unsigned> nodes;
  std::optional<unsigned> port;
  std::vector<std::string> assignments;  // KEY=VALUE.
  bool secure = false;
  Duration wait_limit{};
};

// Fails with kInvalidArgument if, and only if, the request itself is wrong.
Result<std::string> bring_up(const UpRequest& request);

Result<std::string> bring_down(const std::string& dir);

// Says what a cluster still lacks, or returns "". It is asked only once every node has connected.
using StartGoal = std::function<Result<std::string>(Client&, const ClusterStatus&)>;

// Starts whichever of the folder's daemons are not running, and waits for `goal`.
Result<void> start_cluster(const ClusterFolder& folder, Duration wait_limit, const StartGoal& goal);

}  // namespace tactus::cli
