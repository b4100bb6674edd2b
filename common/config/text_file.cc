#include "common/config/text_file.h"

#include <iconv.h>

#include <cerrno>
#include <cstdio>
#include <cstring>

#include "common/log.h"

namespace tactus {
namespace {

using namespace std::string_view_literals;

constexpr size_t kMaxFileBytes = size_t{16} << 20;
constexpr std::string_view kUtf8Mark = "\xef\xbb\xbf";

Error invalid(std::string message) { return {ErrorCode::kInvalidArgument, std::move(message)}; }

// Names the UTF-16 or UTF-32 encoding of the bytes, or returns null for an 8-bit encoding. UTF-16
// with no byte-order mark is recognised by the zero byte in its first character.
const char* wide_encoding(std::string_view bytes) {
  if (bytes.starts_with("\xff\xfe\0\0"sv)) return "UTF-32LE";
  if (bytes.starts_with("\0\0\xfe\xff"sv)) return "UTF-32BE";
  if (bytes.starts_with("\xff\xfe")) return "UTF-16LE";
  if (bytes.starts_with("\xfe\xff")) return "UTF-16BE";
  if (bytes.size() < 2 || (bytes[0] == 0) == (bytes[1] == 0)) return nullptr;
  return bytes[0] == 0 ? "UTF-16BE" : "UTF-16LE";
}

Result<std::string> to_utf8(std::string bytes, const char* encoding) {
  iconv_t converter = iconv_open("UTF-8", encoding);
  if (reinterpret_cast<intptr_t>(converter) == -1) {
    return invalid(fmt::format("this host cannot read {}; save the file as UTF-8", encoding));
  }
  std::string text(bytes.size() * 2, '\0');
  char* in = bytes.data();
  char* out = text.data();
  size_t in_left = bytes.size();
  size_t out_left = text.size();
  iconv(converter, &in, &in_left, &out, &out_left);
  iconv_close(converter);
  if (in_left != 0) {
    return invalid(fmt::format("it looks like {} but is broken at byte {}; save it as UTF-8",
                               encoding, bytes.size() - in_left));
  }
  text.resize(text.size() - out_left);
  return text;
}

Result<std::string> read_bytes(const std::string& path) {
  std::FILE* file = std::fopen(path.c_str(), "rbe");
  if (file == nullptr) return Error{ErrorCode::kIo, std::strerror(errno)};
  std::string bytes;
  char block[8192];
  while (bytes.size() <= kMaxFileBytes && std::feof(file) == 0 && std::ferror(file) == 0) {
    bytes.append(block, std::fread(block, 1, sizeof block, file));
  }
  const int failure = std::ferror(file) != 0 ? errno : 0;
  std::fclose(file);
  if (failure != 0) return Error{ErrorCode::kIo, std::strerror(failure)};
  if (bytes.size() > kMaxFileBytes) return Error{ErrorCode::kTooLarge, "it is above 16 MiB"};
  return bytes;
}

}  // namespace

Result<std::string> decode_text(std::string_view bytes) {
  std::string converted;
  if (const char* encoding = wide_encoding(bytes)) {
    TACTUS_TRY_ASSIGN(converted, to_utf8(std::string(bytes), encoding));
    bytes = converted;
  }
  while (bytes.starts_with(kUtf8Mark)) bytes.remove_prefix(kUtf8Mark.size());
  if (bytes.find('\0') != std::string_view::npos) {
    return invalid("it holds a zero byte, so it is not text; save it as UTF-8");
  }
  std::string text;
  text.reserve(bytes.size());
  char last = 0;
  for (const char letter : bytes) {
    if (letter != '\n' || last != '\r') text += letter == '\r' ? '\n' : letter;
    last = letter;
  }
  return text;
}

Result<std::string> read_text_file(const std::string& path) {
  Result<std::string> text = read_bytes(path);
  if (text.ok()) text = decode_text(*text);
  if (text.ok()) return text;
  return Error{text.error().code, fmt::format("cannot read {}: {}", path, text.error().message)};
}

size_t utf8_character_bytes(std::string_view bytes) {
  if (bytes.empty()) return 0;
  const auto lead = static_cast<unsigned char>(bytes[0]);
  if (lead < 0x80) return 1;
  const size_t length = lead >= 0xf0 ? 4 : lead >= 0xe0 ? 3 : 2;
  if (lead < 0xc2 || lead > 0xf4 || bytes.size() < length) return 0;
  uint32_t code = lead & (0x7fU >> length);
  for (const char letter : bytes.substr(1, length - 1)) {
    if ((letter & 0xc0) != 0x80) return 0;
    code = code << 6 | (letter & 0x3f);
  }
  const bool overlong = (length == 3 && code < 0x800) || (length == 4 && code < 0x10000);
  const bool surrogate = code >= 0xd800 && code <= 0xdfff;
  return overlong || surrogate || code > 0x10ffff ? 0 : length;
}

bool is_utf8(std::string_view bytes) {
  while (const size_t length = utf8_character_bytes(bytes)) bytes.remove_prefix(length);
  return bytes.empty();
}

}  // namespace tactus
