// The one place that reads a text file which a person saved.
#pragma once

#include <string>
#include <string_view>

#include "tactus/result.h"

namespace tactus {

// The file as UTF-8 with "\n" line ends and no byte-order mark, whether it was saved as UTF-8 or
// UTF-16, with LF, CRLF or CR. Fails, naming the file and the cause, if it cannot be read, is not
// text, or is above 16 MiB. Bytes of another 8-bit encoding are passed on as they are.
Result<std::string> read_text_file(const std::string& path);

// As read_text_file(), for bytes that are already in memory. The error names no file.
Result<std::string> decode_text(std::string_view bytes);

// The length of the well-formed UTF-8 character that begins `bytes`, or zero if none does.
size_t utf8_character_bytes(std::string_view bytes);

bool is_utf8(std::string_view bytes);

}  // namespace tactus
