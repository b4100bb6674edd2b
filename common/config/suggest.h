// Help for users who misspell a name.
#pragma once

#include <span>
#include <string>
#include <string_view>

#include "tactus/result.h"

namespace tactus {

// Returns an ending for a message, such as `; did you mean "workers"?`, or "" if no known name is
// close to `word`.
std::string did_you_mean(std::string_view word, std::span<const std::string> known);

// The place of `word` among the choices, or an error that lists them.
Result<size_t> parse_choice(std::string_view word, std::span<const std::string> choices);

std::string join(std::span<const std::string> words, std::string_view separator);

}  // namespace tactus
