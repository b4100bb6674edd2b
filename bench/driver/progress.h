// Progress on standard error: a bar on a terminal, and elsewhere a line every few seconds.
#pragma once

#include <string>
#include <string_view>

#include "common/clock.h"

namespace tactus::bench {

// For one thread at a time, and one Progress at a time.
class Progress {
 public:
  explicit Progress(std::string label);
  Progress(const Progress&) = delete;
  Progress& operator=(const Progress&) = delete;
  ~Progress();

  void show(double fraction, std::string_view detail = {});

  // Leaves a line that says how long it took.
  void finish();

 private:
  std::string label_;
  Instant start_;
  Instant next_draw_;
};

// A line of its own on standard error, even while a bar is shown.
void note(std::string_view text);

inline double in_seconds(Duration duration) {
  return std::chrono::duration<double>(duration).count();
}

inline double in_ms(Duration duration) {
  return std::chrono::duration<double, std::milli>(duration).count();
}

// With commas between the thousands.
std::string grouped(uint64_t number);

}  // namespace tactus::bench
