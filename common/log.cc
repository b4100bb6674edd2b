#include "common/log.h"

#include <spdlog/logger.h>
#include <spdlog/sinks/stdout_sinks.h>

#include <array>
#include <cstdlib>

namespace tactus {
namespace {

constexpr size_t kMaxQuotedBytes = 80;

spdlog::logger& logger() {
  // The logger is never destroyed, because threads may still log while the process exits.
  static spdlog::logger* const instance = [] {
    auto* made = new spdlog::logger("tactus", std::make_shared<spdlog::sinks::stderr_sink_mt>());
    made->set_pattern("%Y-%m-%d %H:%M:%S.%e %l: %v");
    return made;
  }();
  return *instance;
}

spdlog::level::level_enum to_spdlog(LogLevel level) {
  constexpr std::array kLevels{spdlog::level::debug, spdlog::level::info, spdlog::level::warn,
                               spdlog::level::err, spdlog::level::off};
  return kLevels.at(static_cast<size_t>(level));
}

void append_hex_escape(std::string& text, unsigned char byte) {
  text += fmt::format("\\x{:02x}", byte);
}

}  // namespace

void set_log_level(LogLevel level) { logger().set_level(to_spdlog(level)); }

void log_line(LogLevel level, fmt::string_view format, fmt::format_args arguments) {
  if (!logger().should_log(to_spdlog(level))) return;
  std::string line;
  for (const char letter : fmt::vformat(format, arguments)) {
    const auto byte = static_cast<unsigned char>(letter);
    if (byte < ' ' || byte == 0x7f) {
      append_hex_escape(line, byte);
    } else {
      line += letter;
    }
  }
  logger().log(to_spdlog(level), spdlog::string_view_t(line));
}

std::string quote(std::string_view bytes) {
  std::string text = "\"";
  for (const char letter : bytes.substr(0, kMaxQuotedBytes)) {
    const auto byte = static_cast<unsigned char>(letter);
    if (byte < ' ' || byte >= 0x7f) {
      append_hex_escape(text, byte);
      continue;
    }
    if (letter == '"' || letter == '\\') text += '\\';
    text += letter;
  }
  return text + (bytes.size() > kMaxQuotedBytes ? "\"..." : "\"");
}

void invariant_broken(const char* condition, const char* file, int line) {
  set_log_level(LogLevel::kError);
  log_error("invariant broken at {}:{}: {}", file, line, condition);
  std::abort();
}

}  // namespace tactus
