// tactus up and tactus down. Each returns a line for standard output.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "common/clock.h"
#include "tactus/result.h"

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

}  // namespace tactus::cli
