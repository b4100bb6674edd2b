#include "bench/driver/progress.h"

#include <fmt/core.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include <algorithm>
#include <cstdio>
#include <cstdlib>

namespace tactus::bench {
namespace {

using namespace std::chrono_literals;

constexpr size_t kBarCells = 24;

bool on_terminal() {
  static const bool terminal = [] {
    const char* kind = std::getenv("TERM");
    return isatty(STDERR_FILENO) == 1 && (kind == nullptr || std::string_view(kind) != "dumb");
  }();
  return terminal;
}

// The terminal's width. The bar is cut to it, because a line that wraps cannot be redrawn.
size_t columns() {
  winsize size{};
  return ioctl(STDERR_FILENO, TIOCGWINSZ, &size) == 0 && size.ws_col > 0 ? size.ws_col : 80;
}

// Writes to standard error, over the bar if there is one. Errors are ignored, so that a closed
// standard error does not end a run.
void write_over_bar(std::string_view text) {
  const std::string whole = fmt::format("{}{}", on_terminal() ? "\r\x1b[K" : "", text);
  std::fwrite(whole.data(), 1, whole.size(), stderr);
}

}  // namespace

Progress::Progress(std::string label)
    : label_(std::move(label)),
      start_(host_clock().now()),
      next_draw_(start_ + (on_terminal() ? 0s : 2s)) {
  show(0);
}

Progress::~Progress() { write_over_bar(""); }

void Progress::show(double fraction, std::string_view detail) {
  const Instant now = host_clock().now();
  if (now < next_draw_) return;
  next_draw_ = now + (on_terminal() ? 100ms : 2000ms);
  fraction = std::clamp(fraction, 0.0, 1.0);
  const std::string state =
      fmt::format("{:3.0f}%{}{}", 100 * fraction, detail.empty() ? "" : "  ", detail);
  if (!on_terminal()) return note(fmt::format("{}: {}", label_, state));
  const std::string filled(static_cast<size_t>(fraction * kBarCells), '#');
  const std::string bar = fmt::format("{} [{:.<{}}] {}", label_, filled, kBarCells, state);
  write_over_bar(std::string_view(bar).substr(0, columns() - 1));
}

void Progress::finish() {
  note(fmt::format("{}: done in {:.1f} s", label_, in_seconds(host_clock().now() - start_)));
}

void note(std::string_view text) { write_over_bar(fmt::format("{}\n", text)); }

std::string grouped(uint64_t number) {
  std::string digits = std::to_string(number);
  for (size_t at = digits.size(); at > 3; at -= 3) digits.insert(at - 3, ",");
  return digits;
}

}  // namespace tactus::bench
