// Numbers, sizes, durations and addresses as people write them. Errors are kInvalidArgument, and
// quote the text at fault.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "common/clock.h"
#include "tactus/result.h"

namespace tactus {

// Returns the text without the spaces, tabs, line ends and no-break spaces at either end.
std::string_view trim(std::string_view text);

Result<int64_t> parse_integer(std::string_view text, int64_t least, int64_t most);
Result<double> parse_number(std::string_view text, double least, double most);

// "4096", "256MiB" or "1.5 GB". KiB to TiB are powers of 1024, and kB to TB powers of 1000.
Result<uint64_t> parse_size(std::string_view text);

// Parses "250us" or "1.5 s". The units are ns, us, ms, s, min and h; only "0" may have no unit.
Result<Duration> parse_duration(std::string_view text);

// format_size() and format_duration() are exact: they use the largest unit that divides the value,
// so parsing the text gives the value back.
std::string format_size(uint64_t bytes);
std::string format_duration(Duration duration);

// Rounded, for people: "1.4 GiB".
std::string approximate_size(uint64_t bytes);

struct Address {
  std::string host;  // An IPv6 address is without its brackets.
  uint16_t port = 0;

  // Whether the host is a loopback address or "localhost". No name is looked up.
  bool loopback() const;
};

// "HOST:PORT" or "[IPV6]:PORT".
Result<Address> parse_address(std::string_view text);

}  // namespace tactus
