// The three forms of a benchmark's results.
#pragma once

#include <string>
#include <utility>
#include <vector>

#include "bench/driver/benchmark.h"

namespace tactus::bench {

std::string as_text(const Results& results);
std::string as_json(const Results& results);  // One line.
std::string as_html(const Results& results);  // One page that needs no other file and no script.

// The summary that the text and the page both show: for each line, a heading and its content.
std::vector<std::pair<std::string, std::string>> summary_of(const Results& results);

}  // namespace tactus::bench
