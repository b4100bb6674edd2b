#include "client/cli/words.h"

#include <charconv>

#include "common/config/text_file.h"
#include "common/log.h"

namespace tactus::cli {
namespace {

Error invalid(std::string message) { return {ErrorCode::kInvalidArgument, std::move(message)}; }

// Takes the escape at the start of `rest`, which is a backslash.
Result<char> take_escape(std::string_view& rest) {
  const std::string_view escape = rest.substr(0, rest.starts_with("\\x") ? 4 : 2);
  rest.remove_prefix(escape.size());
  if (escape == "\\n") return '\n';
  if (escape == "\\\"" || escape == "\\\\") return escape[1];
  unsigned char byte = 0;
  if (escape.size() == 4 &&
      std::from_chars(escape.begin() + 2, escape.end(), byte, 16).ptr == escape.end()) {
    return static_cast<char>(byte);
  }
  return invalid(
      fmt::format(R"({} is not an escape; there are \", \\, \n and \xNN)", printable(escape)));
}

Result<std::string> take_quoted(std::string_view& rest) {
  std::string word;
  rest.remove_prefix(1);
  while (!rest.starts_with('"')) {
    if (rest.empty()) return invalid("the quoted word " + quote(word) + " has no closing quote");
    if (rest.front() == '\\') {
      TACTUS_TRY_ASSIGN(const char letter, take_escape(rest));
      word += letter;
    } else {
      word += rest.front();
      rest.remove_prefix(1);
    }
  }
  rest.remove_prefix(1);
  if (rest.empty() || rest.front() == ' ') return word;
  return invalid("a space must follow the quoted word " + quote(word) +
                 R"(; write a quote inside it as \")");
}

// The length of the character that begins `bytes`, or zero if a terminal cannot show it safely.
size_t printable_bytes(std::string_view bytes) {
  const size_t length = utf8_character_bytes(bytes);
  const auto first = static_cast<unsigned char>(bytes[0]);
  if (length == 1 && (first < ' ' || first == 0x7f)) return 0;
  if (length == 2 && first == 0xc2 && static_cast<unsigned char>(bytes[1]) < 0xa0) return 0;
  return length;
}

std::string escape(std::string_view bytes, bool quoted) {
  std::string text;
  while (!bytes.empty()) {
    const size_t length = printable_bytes(bytes);
    if (bytes[0] == '\n') {
      text += "\\n";
    } else if (length == 0) {
      text += fmt::format("\\x{:02x}", static_cast<unsigned char>(bytes[0]));
    } else {
      if (quoted && (bytes[0] == '"' || bytes[0] == '\\')) text += '\\';
      text += bytes.substr(0, length);
    }
    bytes.remove_prefix(std::max<size_t>(length, 1));
  }
  return text;
}

}  // namespace

Result<std::vector<std::string>> split_words(std::string_view line) {
  std::vector<std::string> words;
  while (!line.empty()) {
    if (line.front() == ' ') {
      line.remove_prefix(1);
    } else if (line.front() == '"') {
      TACTUS_TRY_ASSIGN(words.emplace_back(), take_quoted(line));
    } else {
      line.remove_prefix(words.emplace_back(line.substr(0, line.find(' '))).size());
    }
  }
  return words;
}

std::string as_word(std::string_view bytes) {
  const bool plain = !bytes.empty() && bytes.front() != '"' &&
                     bytes.find(' ') == std::string_view::npos && printable(bytes) == bytes;
  return plain ? std::string(bytes) : as_quoted_word(bytes);
}

std::string as_quoted_word(std::string_view bytes) { return '"' + escape(bytes, true) + '"'; }

std::string printable(std::string_view text) { return escape(text, false); }

}  // namespace tactus::cli
