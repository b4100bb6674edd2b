// Answers as text for people, and as JSON for programs.
#pragma once

#include <string>

#include "client/cli/interpreter.h"

namespace tactus::cli {

// Whole lines, or nothing where there is nothing to say.
std::string as_text(const Answer& answer);

// One line. Bytes that are not UTF-8 are {"hex":"ff00"} in place of a string.
std::string as_json(const Result<Answer>& reply);

// Writes to standard output and flushes it.
Result<void> write_output(std::string_view text);

}  // namespace tactus::cli
