#include "bench/ycsb/properties.h"

#include <fmt/core.h>

#include <charconv>

#include "common/config/text_file.h"
#include "common/log.h"

namespace tactus::bench::ycsb {
namespace {

constexpr std::string_view kSpaces = " \t\f";

std::string_view skip_spaces(std::string_view text) {
  return text.substr(std::min(text.find_first_not_of(kSpaces), text.size()));
}

std::string_view trim(std::string_view text) {
  text = skip_spaces(text);
  return text.substr(0, text.find_last_not_of(kSpaces) + 1);
}

std::string_view take_line(std::string_view& text) {
  const std::string_view line = text.substr(0, text.find('\n'));
  text.remove_prefix(std::min(line.size() + 1, text.size()));
  return skip_spaces(line);
}

// An odd number of backslashes joins a line to the next.
bool continues(std::string_view line) {
  return (line.size() - (line.find_last_not_of('\\') + 1)) % 2 == 1;
}

size_t key_length(std::string_view line) {
  size_t at = 0;
  while (at < line.size() && std::string_view("=: \t\f").find(line[at]) == std::string_view::npos) {
    at += line[at] == '\\' ? 2 : 1;
  }
  return std::min(at, line.size());
}

// Four hexadecimal digits: one UTF-16 unit, as two bytes with the low one first.
bool take_unit(std::string_view& text, std::string& units) {
  if (!text.starts_with("\\u") || text.size() < 6) return false;
  uint16_t unit = 0;
  if (std::from_chars(text.data() + 2, text.data() + 6, unit, 16).ptr != text.data() + 6) {
    return false;
  }
  units += {static_cast<char>(unit), static_cast<char>(unit >> 8)};
  text.remove_prefix(6);
  return true;
}

Result<std::string> unescape(std::string_view text, const std::string& origin) {
  std::string plain;
  while (!text.empty()) {
    if (text.starts_with("\\u")) {
      const std::string shown = quote(text.substr(0, 6));
      std::string units = "\xff\xfe";
      while (take_unit(text, units)) continue;
      const Result<std::string> decoded = decode_text(units);
      if (units.size() == 2 || !decoded.ok()) {
        return Error{
            ErrorCode::kInvalidArgument,
            fmt::format("{}: {} is not a character; write \\uXXXX, or \\\\ for a backslash", origin,
                        shown)};
      }
      plain += *decoded;
    } else if (text.size() >= 2 && text[0] == '\\') {
      const size_t control = std::string_view("tnrf").find(text[1]);
      plain += control == std::string_view::npos ? text[1] : "\t\n\r\f"[control];
      text.remove_prefix(2);
    } else {
      plain += text[0];
      text.remove_prefix(1);
    }
  }
  return plain;
}

struct Preset {
  std::string_view name;
  std::string_view text;
};

constexpr Preset kPresets[] = {
    {"a", "readproportion=0.5\nupdateproportion=0.5\nrequestdistribution=zipfian"},
    {"b", "readproportion=0.95\nupdateproportion=0.05\nrequestdistribution=zipfian"},
    {"c", "readproportion=1\nupdateproportion=0\nrequestdistribution=zipfian"},
    {"d",
     "readproportion=0.95\nupdateproportion=0\ninsertproportion=0.05\nrequestdistribution=latest"},
    {"e",
     "readproportion=0\nupdateproportion=0\nscanproportion=0.95\ninsertproportion=0.05\n"
     "requestdistribution=zipfian\nmaxscanlength=100"},
    {"f",
     "readproportion=0.5\nupdateproportion=0\nreadmodifywriteproportion=0.5\n"
     "requestdistribution=zipfian"},
    {"coco",
     "recordcount=1000000\noperationcount=1000000\nfieldcount=10\nfieldlength=10\n"
     "insertorder=ordered\nreadproportion=0.8\nupdateproportion=0\nreadmodifywriteproportion=0.2\n"
     "writeallfields=true\ntactus.keyspertxn=10"},
};

}  // namespace

Result<void> parse_properties(std::string_view text, const std::string& source, Properties& into) {
  for (size_t number = 1; !text.empty(); ++number) {
    std::string line(take_line(text));
    if (line.empty() || line[0] == '#' || line[0] == '!') continue;
    const std::string origin = fmt::format("{}:{}", source, number);
    for (; continues(line); ++number) {
      line.pop_back();
      line += take_line(text);
    }
    const std::string_view escaped_key = std::string_view(line).substr(0, key_length(line));
    std::string_view rest = skip_spaces(std::string_view(line).substr(escaped_key.size()));
    if (rest.starts_with('=') || rest.starts_with(':')) rest.remove_prefix(1);
    TACTUS_TRY_ASSIGN(const std::string key, unescape(escaped_key, origin));
    TACTUS_TRY_ASSIGN(const std::string value, unescape(rest, origin));
    into[key] = {std::string(trim(value)), origin};
  }
  return {};
}

Result<void> parse_assignment(std::string_view text, Properties& into) {
  const size_t equals = text.find('=');
  if (equals == std::string_view::npos || trim(text.substr(0, equals)).empty()) {
    return Error{ErrorCode::kInvalidArgument,
                 fmt::format("-p takes KEY=VALUE, not {}", quote(text))};
  }
  into[std::string(trim(text.substr(0, equals)))] = {std::string(trim(text.substr(equals + 1))),
                                                     "-p"};
  return {};
}

std::vector<std::string> preset_names() {
  std::vector<std::string> names;
  for (const Preset& preset : kPresets) names.emplace_back(preset.name);
  return names;
}

Properties preset(std::string_view name) {
  Properties properties;
  for (const Preset& preset : kPresets) {
    if (preset.name == name) TACTUS_CHECK(parse_properties(preset.text, "preset", properties).ok());
  }
  return properties;
}

}  // namespace tactus::bench::ycsb
