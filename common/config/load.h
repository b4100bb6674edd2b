// Reads and writes cluster.toml.
#pragma once

#include <string>
#include <string_view>

#include "common/settings.h"
#include "tactus/result.h"

namespace tactus {

// The settings in force: checked, with defaults filled in, and with paths made absolute from the
// file's folder. An error begins "PATH:LINE: " where one line is at fault.
Result<Settings> load_settings(const std::string& path);

// As load_settings(), for text that would be stored at `path`.
Result<Settings> parse_settings(std::string_view text, const std::string& path);

// Applies a command line's "KEY=VALUE", and returns the key. The value is in TOML or bare; a bare
// list is split at commas. Paths are made absolute from the working folder.
Result<std::string> assign_setting(ClusterSettings& cluster, std::string_view assignment);

// Edits the text of a valid cluster.toml, which holds `before`, so that it holds `after`. Cluster
// settings may differ and nodes may come and go. The other lines stay as their author wrote them.
Result<std::string> edit_settings(std::string_view text, Settings before, Settings after);

}  // namespace tactus
