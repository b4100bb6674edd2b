// Every setting of cluster.toml, defined once for parsing, --set, printing and writing.
#pragma once

#include <functional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "common/settings.h"
#include "tactus/result.h"

namespace tactus {

// One key, bound to the member that holds its value. The struct must outlive it.
struct Setting {
  std::string key;
  std::string_view help;
  // For a list, each call appends one item.
  std::function<Result<void>(std::string_view text)> parse;
  std::function<std::string()> print;        // As a TOML value.
  std::vector<std::string>* list = nullptr;  // Set if the value is a list.
};

std::vector<Setting> settings_of(ClusterSettings& cluster);
std::vector<Setting> settings_of(CoordinatorSettings& coordinator);
std::vector<Setting> settings_of(NodeSettings& node);

// Fails, suggesting a key, if there is no such setting.
Result<const Setting*> find_setting(std::span<const Setting> settings, std::string_view key);

// A cluster.toml that parses to exactly these settings.
std::string format_settings(Settings settings);

// As format_settings(), for people to edit: each key is explained, and defaults are commented out.
std::string format_commented_settings(Settings settings);

// One [[node]] table.
std::string format_node(NodeSettings node);

}  // namespace tactus
