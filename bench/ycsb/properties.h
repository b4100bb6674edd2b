// YCSB's workload files and -p settings.
#pragma once

#include <map>
#include <string>
#include <vector>

#include "bench/ycsb/config.h"

namespace tactus::bench::ycsb {

struct Property {
  std::string value;
  std::string origin;  // For messages: "FILE:LINE" or "-p".
};

// A later setting replaces an earlier one.
using Properties = std::map<std::string, Property>;

// Adds text in the syntax of java.util.Properties, except that spaces after a value are dropped.
Result<void> parse_properties(std::string_view text, const std::string& source, Properties& into);

// Adds one KEY=VALUE.
Result<void> parse_assignment(std::string_view text, Properties& into);

std::vector<std::string> preset_names();
Properties preset(std::string_view name);

// All that properties can say. For max_seconds, threads and target_rate, zero means "not set".
struct Settings {
  Config config;
  std::vector<std::string> warnings;
  uint32_t max_seconds = 0;
  uint32_t threads = 0;
  double target_rate = 0;
};

// The caller still validates the Config.
Result<Settings> interpret(const Properties& properties);

}  // namespace tactus::bench::ycsb
