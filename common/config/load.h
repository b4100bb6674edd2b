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

// The same for text that would be stored at `path`.
Result<Settings> parse_settings(std::string_view text, const std::string& path);

}  // namespace tactus
