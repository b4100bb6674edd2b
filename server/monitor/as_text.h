// Users' bytes as text that a page or a metric's label can hold.
#pragma once

#include <algorithm>
#include <string>
#include <string_view>

#include "common/config/text_file.h"
#include "common/log.h"

namespace tactus {

// Returns `bytes` as text, with the shell's escapes for backslashes, control characters and bytes
// that are not UTF-8.
inline std::string as_text(std::string_view bytes) {
  std::string text;
  while (!bytes.empty()) {
    const auto first = static_cast<unsigned char>(bytes.front());
    const size_t size = first < ' ' || first == 0x7f ? 0 : utf8_character_bytes(bytes);
    if (first == '\\') text += '\\';
    text += size == 0 ? fmt::format("\\x{:02x}", first) : std::string(bytes.substr(0, size));
    bytes.remove_prefix(std::max<size_t>(size, 1));
  }
  return text;
}

// The empty name stands for all that no procedure has. No plugin can take the one that is shown.
inline std::string procedure_as_text(std::string_view name) {
  return name.empty() ? "tactus.unknown" : as_text(name);
}

}  // namespace tactus
