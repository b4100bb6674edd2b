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

// The first broken rule. Each value must be within its own range already.
std::optional<SettingsProblem> find_problem(const Settings& settings);

}  // namespace tactus
