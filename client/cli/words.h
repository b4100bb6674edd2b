// The shell's syntax: how a line becomes words, and bytes become a word again.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "tactus/result.h"

namespace tactus::cli {

// Splits at spaces. A word that begins with a double quote runs to the closing one, and takes the
// escapes \", \\, \n and \xNN. In any other word, quotes and backslashes are ordinary letters.
Result<std::vector<std::string>> split_words(std::string_view line);

// One word that split_words() turns back into these bytes; quoted only if it must be.
std::string as_word(std::string_view bytes);

// As as_word(), but always quoted.
std::string as_quoted_word(std::string_view bytes);

// The text with \xNN in place of control characters and of bytes that are not UTF-8.
std::string printable(std::string_view text);

}  // namespace tactus::cli
