// How a disabled procedure is explained, in its calls' errors and in the status.
#pragma once

#include <algorithm>
#include <cctype>
#include <string>
#include <string_view>

#include "common/log.h"

namespace tactus {

// `reason` is a clause. The name is put in the quoted command only if a shell would leave it alone.
inline std::string explain_disabled(std::string_view name, std::string_view reason) {
  const bool is_plain = !name.starts_with('-') && std::ranges::all_of(name, [](char letter) {
    return std::isalnum(static_cast<unsigned char>(letter)) != 0 ||
           std::string_view("._-").find(letter) != std::string_view::npos;
  });
  return fmt::format(
      "procedure {} is disabled: {}; to allow it again, run 'tactus procedure enable {}'",
      quote(name), reason, is_plain ? name : "NAME");
}

}  // namespace tactus
