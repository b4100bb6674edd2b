// The daemons' diagnostic log, on standard error, and checks of invariants.
#pragma once

#include <fmt/core.h>

#include <string>
#include <string_view>

namespace tactus {

enum class LogLevel { kDebug, kInfo, kWarning, kError, kOff };

void set_log_level(LogLevel level);

// Writes one line. Control characters are escaped, so that users' text cannot forge another.
void log_line(LogLevel level, fmt::string_view format, fmt::format_args arguments);

template <typename... Args>
void log_debug(fmt::format_string<Args...> format, Args&&... args) {
  log_line(LogLevel::kDebug, format, fmt::make_format_args(args...));
}

template <typename... Args>
void log_info(fmt::format_string<Args...> format, Args&&... args) {
  log_line(LogLevel::kInfo, format, fmt::make_format_args(args...));
}

template <typename... Args>
void log_warning(fmt::format_string<Args...> format, Args&&... args) {
  log_line(LogLevel::kWarning, format, fmt::make_format_args(args...));
}

template <typename... Args>
void log_error(fmt::format_string<Args...> format, Args&&... args) {
  log_line(LogLevel::kError, format, fmt::make_format_args(args...));
}

// Formats a user's bytes for a message: in double quotes, with the escapes of `tactus shell`, and
// shortened if they are long.
std::string quote(std::string_view bytes);

[[noreturn]] void invariant_broken(const char* condition, const char* file, int line);

}  // namespace tactus

// Stops the process, in every build, if an invariant does not hold. Never for bad input.
#define TACTUS_CHECK(condition)       \
  (__builtin_expect(!!(condition), 1) \
       ? void(0)                      \
       : ::tactus::invariant_broken(#condition, __FILE__, __LINE__))
