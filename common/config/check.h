// The rules that tie settings to each other.
#pragma once

#include <optional>
#include <string>

#include "common/settings.h"

namespace tactus {

struct SettingsProblem {
  std::string where;  // A TOML path such as "replicas" or "node[1].address"; it may be absent.
  std::string message;
};

// Returns the first rule that the settings break. Each value must already be within its own range.
std::optional<SettingsProblem> find_problem(const Settings& settings);

}  // namespace tactus
